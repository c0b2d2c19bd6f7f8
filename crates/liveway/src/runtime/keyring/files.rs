//! Finding and reading a key file.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use liveway_policy::service::KeyFile;
use pem::Pem;

/// No key is larger.
const MAX_KEY_BYTES: u64 = 64 << 10;
const PEM_START: &str = "-----BEGIN";

/// The key in PEM. A file in DER is given this `label`. The error names the file, and quotes nothing from it.
pub(super) fn read_pem(file: &KeyFile, label: &str, folders: &[PathBuf]) -> Result<(PathBuf, Pem), String> {
    // The path is quoted in errors, so it must not be the key itself.
    if file.path.contains(PEM_START)
        || file.path.split('/').any(|name| name.len() > 255)
        || is_base64_der(&file.path)
    {
        return Err("the policy holds a key where the path of its file belongs".to_owned());
    }

    let candidates = candidates(file, folders);
    let Some(path) = candidates.iter().find(|path| path.is_file()) else {
        let paths: Vec<_> = candidates.iter().map(|path| path.display().to_string()).collect();
        return Err(format!("there is no file {}", paths.join(" or ")));
    };

    let mut content = Vec::new();
    let read = File::open(path).and_then(|opened| opened.take(MAX_KEY_BYTES).read_to_end(&mut content));
    read.map_err(|error| format!("{}: {error}", path.display()))?;

    let is_pem = content.windows(PEM_START.len()).any(|window| window == PEM_START.as_bytes());
    let pem = if is_pem { pem::parse(&content) } else { Ok(Pem::new(label, content)) };
    Ok((path.clone(), pem.map_err(|_| format!("{}: it is not valid PEM", path.display()))?))
}

/// DER starts with a sequence, which base64 writes as `M`, and a key is longer than a name.
fn is_base64_der(text: &str) -> bool {
    let is_base64 = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=\r\n ".contains(&byte));
    text.starts_with('M') && text.len() >= 80 && is_base64
}

/// The paths at which the file may be, in the order in which they are tried.
fn candidates(file: &KeyFile, folders: &[PathBuf]) -> Vec<PathBuf> {
    let written = Path::new(&file.path);
    if !file.is_beside_policy {
        return vec![written.into()];
    }

    // In Java, a resource's path may start with a slash.
    let relative = file.path.trim_start_matches('/');
    let own_folder = file.at.file().and_then(|document| Path::new(&document.name).parent());
    let mut paths = Vec::new();
    for path in
        own_folder.into_iter().chain(folders.iter().map(PathBuf::as_path)).map(|folder| folder.join(relative))
    {
        if !paths.contains(&path) {
            paths.push(path);
        }
    }
    if written.is_absolute() {
        paths.push(written.into());
    }
    paths
}
