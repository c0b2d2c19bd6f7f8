//! `--access-log`.

use std::io;
use std::path::Path;

use liveway::Governance;
use liveway::access_log::AccessLogLayer;

/// Opens the log, if there is to be one. If that fails, the gateway leaves the fleet that it has joined.
pub(super) async fn open(path: Option<&Path>, governance: &Governance) -> io::Result<Option<AccessLogLayer>> {
    let Some(path) = path else { return Ok(None) };
    let opened = if path == "-" {
        AccessLogLayer::to_writer(governance, io::stdout())
    } else {
        AccessLogLayer::to_file(governance, path)
    };

    if opened.is_err() {
        governance.deregister().await;
    }
    opened.map(Some)
}
