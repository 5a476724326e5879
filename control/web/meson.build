web_files = custom_target(
  input: ['page/index.html', 'page/page.css', 'page/page.js', 'page/plots.js', 'page/text.js'],
  output: 'page_image.cpp',
  command: [find_program('embed_page.py'), '@OUTPUT@', '@INPUT@'],
)
