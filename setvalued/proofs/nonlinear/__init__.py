"""Write proofs by cells. The checker holds the cells, and the estimator only proposes its moves."""
