site_name: cascade-gym
use_directory_urls: false  # so that the links work when it is opened from a folder
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Tutorial: index.md
  - How to:
      - benchmark.md
      - research-examples.md
      - rl-baselines.md
      - real-data.md
      - teaching.md
  - Reference:
      - glossary.md
      - install.md
      - environments.md
      - agents.md
      - your-own.md
      - experiments.md
      - beyond-regret.md
      - sessions.md
      - sb3.md
      - ratings.md
      - ranking-files.md
      - click-logs.md
  - Results:
      - paper.md
      - leaderboard.md
      - more-results.md
      - rl-results.md
      - performance.md
      - methods.md
  - For contributors:
      - architecture.md
      - internals.md
  - API reference:
      - Overview: api/index.md
      - cascade_gym: api/cascade_gym.md
      - cascade_gym.envs: api/envs.md
      - cascade_gym.wrappers: api/wrappers.md
      - cascade_gym.data: api/data.md
      - cascade_gym.experiments: api/experiments.md
      - cascade_gym.theory: api/theory.md
      - cascade_gym.labs: api/labs.md
      - cascade_agents: api/agents.md
      - cascade_agents.testing: api/testing.md
      - cascade_agents.sb3: api/sb3.md
markdown_extensions:
  - pymdownx.details
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
hooks: [docs/tools/mathml.py, docs/tools/env_pages.py]
exclude_docs: tools/
extra_css: [manual.css]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            preload_modules: [_cascade_core]
            extensions: [docs/tools/runtime_classes.py]
            filters: ["!^_", "^__version__$"]
            heading_level: 1
            merge_init_into_class: true
            separate_signature: true
            line_length: 72
            show_root_heading: true
            show_source: false
            show_labels: false
            show_attribute_values: false
            show_overloads: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false
