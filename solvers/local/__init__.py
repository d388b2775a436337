"""Local solves of one smooth NLP, and multistart over them."""
