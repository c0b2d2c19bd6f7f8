//! The copy on disk that a process starts from when etcd is down.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::registry::{Stored, json};
use crate::source::files::replace;

const FORMAT: u32 = 1;

#[derive(Deserialize, Serialize)]
pub(super) struct Copy {
    format: u32,
    pub(super) version: u64,
    pub(super) documents: Vec<Stored>,
    /// By key, as they are in etcd.
    pub(super) instances: BTreeMap<String, serde_json::Value>,
}

impl Copy {
    pub(super) fn new(
        version: u64,
        documents: Vec<Stored>,
        instances: BTreeMap<String, serde_json::Value>,
    ) -> Self {
        Self { format: FORMAT, version, documents, instances }
    }

    pub(super) fn read(path: &Path) -> Result<Self, String> {
        let bytes = std::fs::read(path).map_err(|error| error.to_string());
        let copy =
            bytes.and_then(|bytes| serde_json::from_slice::<Self>(&bytes).map_err(|error| error.to_string()));
        let known = copy.and_then(|copy| {
            if copy.format == FORMAT {
                Ok(copy)
            } else {
                Err(format!("its format, {}, is unknown", copy.format))
            }
        });
        known.map_err(|cause| format!("{}: {cause}", path.display()))
    }

    pub(super) fn write(&self, path: &Path) -> Result<(), String> {
        replace(path, &json(self))
            .map_err(|error| format!("the copy on disk cannot be written: {}: {error}", path.display()))
    }
}
