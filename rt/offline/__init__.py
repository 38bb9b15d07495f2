"""Work done before or after a scan, on studies, stored scans and run folders."""
