"""The paper's studies: numbers first, then figures from them."""
