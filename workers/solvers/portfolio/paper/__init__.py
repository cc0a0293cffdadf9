"""The paper's dynamics: sales follow their own past, effort and mass spend."""
