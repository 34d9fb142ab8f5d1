"""What `import fodbids` offers. It shares its work with the interfaces, and loads no nipype."""
