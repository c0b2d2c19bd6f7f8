//! Following certificate files, which tools such as certbot and cert-manager replace.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

/// How often the files are read. Their content is compared, so it does not matter how they are replaced.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The content of each file, or why one cannot be read.
type Contents = Result<Vec<Vec<u8>>, String>;
type Build<T> = Box<dyn Fn(&[Vec<u8>]) -> Result<T, String> + Send + Sync>;

/// Some PEM files, and how a value is built from their contents.
pub(crate) struct PemFiles<T> {
    paths: Arc<[PathBuf]>,
    build: Build<T>,
    /// The last reading that was put in force or reported.
    handled: Contents,
    current: Weak<ArcSwap<T>>,
}

impl<T> PemFiles<T> {
    /// Reads the files, and returns their value with the means to keep it current. The error names them.
    pub(crate) fn load(
        paths: Vec<PathBuf>,
        build: impl Fn(&[Vec<u8>]) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<(Arc<ArcSwap<T>>, Self), String> {
        let mut files =
            Self { handled: read(&paths), paths: paths.into(), build: Box::new(build), current: Weak::new() };
        let current = Arc::new(ArcSwap::from_pointee(files.value_of(&files.handled)?));
        files.current = Arc::downgrade(&current);
        Ok((current, files))
    }

    /// Replaces the value whenever the files hold a new one, for as long as it is in use.
    pub(crate) async fn follow(mut self) {
        let mut unusable = None;
        loop {
            sleep(POLL_INTERVAL).await;
            let paths = self.paths.clone();
            let Ok(reading) = spawn_blocking(move || read(&paths)).await else { return };
            let Some(current) = self.current.upgrade() else { return };
            if reading == self.handled {
                continue;
            }

            match self.value_of(&reading) {
                Ok(value) => {
                    current.store(Arc::new(value));
                    tracing::info!(files = self.names(), "new certificates are in force");
                }
                // A certificate and its key are not replaced at the same moment.
                Err(_) if unusable.as_ref() != Some(&reading) => {
                    unusable = Some(reading);
                    continue;
                }
                Err(error) => tracing::warn!(error, "the certificates in force are kept"),
            }
            self.handled = reading;
        }
    }

    fn value_of(&self, reading: &Contents) -> Result<T, String> {
        let contents = reading.as_ref().map_err(Clone::clone)?;
        (self.build)(contents).map_err(|cause| format!("{}: {cause}", self.names()))
    }

    fn names(&self) -> String {
        Vec::from_iter(self.paths.iter().map(|path| path.to_string_lossy())).join(", ")
    }
}

fn read(paths: &[PathBuf]) -> Contents {
    paths
        .iter()
        .map(|path| std::fs::read(path).map_err(|error| format!("{}: {error}", path.display())))
        .collect()
}
