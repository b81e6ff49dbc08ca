"""The first home of `Summary`, from which programs may import it."""

from penreg.report.tables import Summary as Summary
