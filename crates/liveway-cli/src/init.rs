//! `liveway init`.

use std::fs;
use std::path::Path;

use liveway::Document;

use crate::{Result, print};

const STARTER: [(&str, &str); 4] = [
    ("space.yaml", include_str!("../starter/space.yaml")),
    ("lanes.yaml", include_str!("../starter/lanes.yaml")),
    ("services.yaml", include_str!("../starter/services.yaml")),
    ("instances.yaml", include_str!("../starter/instances.yaml")),
];

pub(crate) fn run(folder: &Path) -> Result {
    write_new(folder, &STARTER.map(|(name, text)| Document::new(name, text)))?;
    let folder = folder.display();
    Ok(print(format_args!(
        "wrote {folder}. Try:\n  liveway check {folder}\n  liveway explain --policy {folder} 'http://shop.test/cart?user=alice'"
    ))?)
}

/// Writes documents into a folder that holds nothing visible yet.
pub(crate) fn write_new(folder: &Path, documents: &[Document]) -> Result {
    let is_visible = |entry: fs::DirEntry| !entry.file_name().as_encoded_bytes().starts_with(b".");
    if fs::read_dir(folder).is_ok_and(|entries| entries.flatten().any(is_visible)) {
        return Err(format!("{} is not empty: name a new folder", folder.display()).into());
    }
    for document in documents {
        let (name, path) = (Path::new(document.name()), folder.join(document.name()));
        if !name.components().all(|part| matches!(part, std::path::Component::Normal(_))) {
            return Err(format!("the document {name:?} would be written outside the folder").into());
        }
        let written = fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| fs::write(&path, document.content()));
        written.map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(())
}
