//! `--access-log`.

use std::io;
use std::path::Path;

use liveway::Governance;
use liveway::access_log::AccessLogLayer;

use super::signals;

/// Opens the log, if there is to be one. If that fails, the gateway leaves the fleet that it has joined.
pub(super) async fn open(path: Option<&Path>, governance: &Governance) -> io::Result<Option<AccessLogLayer>> {
    let opened = path.map(|path| open_and_follow_signals(path, governance)).transpose();
    if opened.is_err() {
        governance.deregister().await;
    }
    opened
}

fn open_and_follow_signals(path: &Path, governance: &Governance) -> io::Result<AccessLogLayer> {
    let log = if path == "-" {
        AccessLogLayer::to_writer(governance, io::stdout())?
    } else {
        AccessLogLayer::to_file(governance, path)?
    };

    let reopened = log.clone();
    signals::on_reload(move |_| reopened.reopen())?;
    Ok(log)
}
