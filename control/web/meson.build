web_files = custom_target(
  input: [
    'page/elements.js',
    'page/glance.js',
    'page/index.html',
    'page/page.css',
    'page/page.js',
    'page/plots.js',
    'page/tables.js',
    'page/text.js',
  ],
  output: 'page_image.cpp',
  command: [find_program('embed_page.py'), '@OUTPUT@', '@INPUT@'],
)
