//! A static HTTP server that serves one archive from preforked workers.
