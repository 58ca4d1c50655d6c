"""What people look at: `top`, the HTML report and exports."""
