"""From a source, through the pipeline, to the sinks, and putting those together."""
