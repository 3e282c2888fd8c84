site_name: superlearner-h
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_toc_entry: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - Estimate an effect: [tutorial.md, results.md, designs.md, outcomes.md, effects.md, models.md]
  - Run a trial: [planning.md, trials.md, wedges.md, plans.md]
  - Predict: [prediction.md, known.md, classes.md, saving.md]
  - Build a library: [libraries.md, extending.md]
  - Files and commands: [files.md, commands.md, parallel.md, from-r.md]
  - Methods: [ensemble.md, methods.md, missing.md, intervals.md, randomization.md, power.md]
  - Evidence: [coverage.md, benchmarks.md, accuracy.md, speed.md]
  - api.md
  - development.md
