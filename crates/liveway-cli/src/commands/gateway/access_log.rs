//! `--access-log`.

use std::io;
use std::path::Path;

use liveway::Governance;
use liveway::access_log::AccessLogLayer;

use super::signals;

/// Opens the log, which is opened anew at each signal that asks for a reload.
pub(super) fn open(path: &Path, governance: &Governance) -> io::Result<AccessLogLayer> {
    let log = if path == "-" {
        AccessLogLayer::to_writer(governance, io::stdout())?
    } else {
        AccessLogLayer::to_file(governance, path)?
    };

    let reopened = log.clone();
    signals::on_reload(move |_| reopened.reopen())?;
    Ok(log)
}
