//! `liveway init`.

use std::path::Path;

use liveway::Document;

use crate::error::Result;
use crate::files::write_new_folder;
use crate::output::print;

/// The name and the text of each file of the starter policy.
const STARTER: [(&str, &str); 4] = [
    ("space.yaml", include_str!("../../starter/space.yaml")),
    ("lanes.yaml", include_str!("../../starter/lanes.yaml")),
    ("services.yaml", include_str!("../../starter/services.yaml")),
    ("instances.yaml", include_str!("../../starter/instances.yaml")),
];

pub(super) fn run(folder: &Path) -> Result {
    let documents = STARTER.map(|(name, text)| Document::new(name, text));
    write_new_folder(folder, &documents)?;

    let folder = folder.display();
    print(format_args!("wrote {folder}. Try:"))?;
    print(format_args!("  liveway check {folder}"))?;
    print(format_args!("  liveway explain --policy {folder} 'http://shop.test/cart?user=alice'"))
}
