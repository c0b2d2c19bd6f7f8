mod diagnostics;
mod fields;
mod files;
mod limits;
mod vectors;
