"""Set-membership estimation on a moving horizon: what is remembered, and the loop that moves it on."""
