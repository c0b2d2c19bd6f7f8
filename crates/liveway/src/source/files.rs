//! Policy files: reading them, hearing of their changes and replacing them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use liveway_policy::document::read_path;
use liveway_policy::{Diagnostics, Document};
use notify::{EventKind, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tower::BoxError;

use super::{Feed, Source, WritableSource};
use crate::error::Error;

/// How often the files are read without an event: some file systems send none.
const POLL: Duration = Duration::from_secs(1);
/// How long a change must stand before it is loaded, so that a file is not read half written.
const SETTLE: Duration = Duration::from_millis(40);

pub(crate) struct Files(Arc<Watched>);

pub(crate) struct Watched {
    path: PathBuf,
    /// Held from reading to feeding, so that an older state cannot overtake a newer one.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    feed: Option<Feed>,
    in_force: Vec<Document>,
    /// What was last loaded or found unreadable, and a change that has been seen once.
    judged: Option<Reading>,
    unsettled: Option<Reading>,
}

type Reading = Result<Vec<Document>, String>;

impl Files {
    pub(crate) fn new(path: &Path) -> Self {
        Self(Arc::new(Watched { path: path.into(), state: Mutex::default() }))
    }
}

impl Source for Files {
    async fn load(&mut self, feed: &Feed) -> Result<(), BoxError> {
        let documents = read_path(&self.0.path)?;
        feed.documents(documents.clone())?;
        feed.keep(WritableSource::Files(self.0.clone()));
        *self.0.state.lock() = State {
            feed: Some(feed.clone()),
            judged: Some(Ok(documents.clone())),
            in_force: documents,
            unsettled: None,
        };
        Ok(())
    }

    async fn watch(self, _: Feed) {
        let stirred = Arc::new(Notify::new());
        let _watcher = watcher(&self.0.path, stirred.clone())
            .inspect_err(|error| tracing::warn!(%error, "policy files are only polled"));
        loop {
            let watched = self.0.clone();
            let unsettled = spawn_blocking(move || watched.look()).await.unwrap_or(false);
            if !unsettled {
                let _ = tokio::time::timeout(POLL, stirred.notified()).await;
            }
            tokio::time::sleep(SETTLE).await;
        }
    }
}

/// A file is watched through its folder, since saving or a ConfigMap replaces it with another.
fn watcher(path: &Path, stirred: Arc<Notify>) -> notify::Result<impl Watcher + use<>> {
    let mut watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
        if !event.is_ok_and(|event| matches!(event.kind, EventKind::Access(_))) {
            stirred.notify_one();
        }
    })?;
    if path.is_dir() {
        watcher.watch(path, RecursiveMode::Recursive)
    } else {
        watcher.watch(folder_of(path), RecursiveMode::NonRecursive)
    }?;
    Ok(watcher)
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Watched {
    /// Reads the files, and loads a change that has stood since the last look. True if one has not yet.
    fn look(&self) -> bool {
        let state = &mut *self.state.lock();
        let reading = Some(read_path(&self.path).map_err(|errors| errors.to_string()));
        let is_settled = state.unsettled.take() == reading;
        match reading {
            _ if reading == state.judged => {}
            Some(reading) if is_settled => state.judge(reading),
            _ => state.unsettled = reading,
        }
        state.unsettled.is_some()
    }

    #[cfg(feature = "gateway")]
    pub(super) fn edit(
        &self,
        edit: impl Fn(&[Document]) -> Result<Vec<Document>, Error>,
    ) -> Result<(), Error> {
        let (_lock, state) = (lock(&self.path).map_err(Error::of_source)?, &mut *self.state.lock());
        let stored = read_path(&self.path)?;
        let edited = state.without_loss(edit(&stored)?).map_err(Error::of_source)?;
        replace_changed(&stored, &edited)?;
        state.judge(Ok(edited.clone()));
        if state.in_force == edited {
            return Ok(());
        }
        replace_changed(&edited, &stored)?;
        Err(Error::of_source("with the other sources, the policy would not load"))
    }
}

impl State {
    fn judge(&mut self, reading: Reading) {
        let Some(feed) = &self.feed else { return };
        match reading.clone().and_then(|documents| self.without_loss(documents)) {
            Ok(documents) if feed.documents(documents.clone()).is_ok() => self.in_force = documents,
            // It is tried again at each look, as the fault may be in another source.
            Ok(_) => return self.judged = None,
            Err(error) => feed.report(Err(error)),
        }
        self.judged = Some(reading);
    }

    /// A file that goes missing takes its limits and rules with it, so that is taken for an accident.
    /// It may be renamed, and it may go once it has been emptied.
    fn without_loss(&self, documents: Vec<Document>) -> Reading {
        let lives_on = |old: &&Document| {
            old.is_blank()
                || documents.iter().any(|new| new.name() == old.name() || new.content() == old.content())
        };
        match self.in_force.iter().find(|old| !lives_on(old)) {
            Some(lost) => Err(Diagnostics::of_file(
                lost.name(),
                "unreadable",
                "the file is missing",
                "put it back; to remove it, write `[]` in it first",
            )
            .to_string()),
            None => Ok(documents),
        }
    }
}

/// Keeps other Liveway processes from editing a policy path, until dropped.
pub(crate) fn lock(path: &Path) -> io::Result<Option<File>> {
    // Only Unix can open a folder.
    let folder =
        cfg!(unix).then(|| File::open(if path.is_dir() { path } else { folder_of(path) })).transpose()?;
    folder.iter().try_for_each(File::lock)?;
    Ok(folder)
}

pub(crate) fn replace_changed(stored: &[Document], edited: &[Document]) -> Result<(), Error> {
    let mut changed = edited.iter().filter(|document| !stored.contains(document));
    changed.try_for_each(|document| {
        replace(Path::new(document.name()), document.content())
            .map_err(|error| Error::of_source(format!("{}: {error}", document.name())))
    })
}

/// Replaces a file in one step that survives a crash. A link is followed, and the owner and mode are kept.
/// A new file is for its owner alone, as a policy may hold a password.
pub(crate) fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let folder = folder_of(&path);
    let mut new = tempfile::NamedTempFile::with_prefix_in(".liveway-", folder)?;
    if let Ok(old) = fs::metadata(&path) {
        // Only root can give a file away, and then it must, or the services could not read it.
        #[cfg(unix)]
        let _ = {
            use std::os::unix::fs::{MetadataExt, fchown};
            fchown(new.as_file(), Some(old.uid()), Some(old.gid()))
        };
        new.as_file().set_permissions(old.permissions())?;
    }
    new.write_all(content)?;
    new.as_file().sync_all()?;
    new.persist(&path)?;
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}
