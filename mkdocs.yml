site_name: perishopt
site_description: Exact Pyomo models of inventory that decays
strict: true
use_directory_urls: false  # so that site/index.html works without a server

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

# The hooks make the navigation from the folders. These pages lead their section, and all others follow by name.
extra:
  leading_pages:
    - how-to/solving.md
    - how-to/studies.md
    - how-to/plots.md
    - how-to/planning.md
    - how-to/ordering.md
    - how-to/daily.md
    - reference/instances.md
    - reference/formulas.md
    - reference/stocks.md
    - reference/random.md
    - reference/gallery.md
    - reference/calendars.md
    - reference/item-tables.md
    - reference/reading.md
    - background/model.md
    - background/systems.md
    - background/trust.md
    - background/speed.md

hooks: [docs/.site/hooks.py]

validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn
  omitted_files: warn
not_in_nav: /repository/

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/.site/doctests.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!^model_"]
            inherited_members: true
            separate_signature: true
            show_root_heading: true
            show_source: false
