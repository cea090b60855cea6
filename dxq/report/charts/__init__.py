"""What each plot shows, worked out once. Matplotlib and the browser only draw it."""
