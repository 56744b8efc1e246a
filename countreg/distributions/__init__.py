"""Joint distributions of counts."""
