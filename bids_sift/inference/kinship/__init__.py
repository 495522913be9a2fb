"""Who is nearer to whom than strangers are: relatives, and the sites that could pass for families."""
