//! Deciding which state of the policy files is put in force. Everything here blocks.

use std::path::{Path, PathBuf};
#[cfg(feature = "gateway")]
use std::sync::Arc;

use liveway_policy::document::read_path;
use liveway_policy::{Diagnostics, Document};
use parking_lot::Mutex;

use crate::source::feed::Feed;
use crate::source::storage::journal::Journal;
use crate::source::writable::Writable;
#[cfg(feature = "gateway")]
use crate::{
    BoxFuture,
    error::Error,
    source::storage::disk::{PolicyLock, replace_changed_files},
    source::writable::Edit,
};

/// A policy file or folder, and what has been read from it.
pub(super) struct WatchedFiles {
    path: PathBuf,
    /// Locked from reading to feeding, so that an older state cannot overtake a newer one.
    state: Mutex<State>,
}

/// What one poll of the files found.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stability {
    /// No change waits to be loaded.
    Settled,
    /// A change has been seen once. It is loaded if the next poll finds the same.
    Changing,
}

/// What earlier readings of the files have led to.
#[derive(Default)]
struct State {
    /// `None` until the first load.
    feed: Option<Feed>,
    in_force: Vec<Document>,
    /// The last reading that was put in force or reported as unusable. The same again needs no action.
    handled: Option<Reading>,
    /// A change that one poll has seen, and the next must confirm.
    unconfirmed: Option<Reading>,
}

/// What the files held at one moment, or why they could not be read.
type Reading = Result<Content, String>;

#[derive(Clone, PartialEq)]
struct Content {
    documents: Vec<Document>,
    /// The journal of a shift that has not ended.
    shift: Option<Journal>,
}

impl WatchedFiles {
    pub(super) fn new(path: &Path) -> Self {
        Self { path: path.into(), state: Mutex::default() }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Reads the files for the first time, and feeds them.
    pub(super) fn load(&self, feed: &Feed) -> Result<(), Diagnostics> {
        let content = self.with_journal(read_path(&self.path)?);
        feed.documents_with_shift(content.documents.clone(), content.shift.as_ref())?;

        *self.state.lock() = State {
            feed: Some(feed.clone()),
            in_force: content.documents.clone(),
            handled: Some(Ok(content)),
            unconfirmed: None,
        };
        Ok(())
    }

    /// Reads the files, and loads a change that has stood since the last poll.
    pub(super) fn poll(&self) -> Stability {
        let mut state = self.state.lock();
        let documents = read_path(&self.path).map_err(|errors| errors.to_string());
        let reading = documents.map(|documents| self.with_journal(documents));
        let unconfirmed = state.unconfirmed.take();

        if state.handled.as_ref() == Some(&reading) {
            Stability::Settled
        } else if unconfirmed.as_ref() == Some(&reading) {
            state.apply(reading);
            Stability::Settled
        } else {
            state.unconfirmed = Some(reading);
            Stability::Changing
        }
    }

    /// A journal that cannot be read counts as none. The old unit is then simply `READ`.
    fn with_journal(&self, documents: Vec<Document>) -> Content {
        Content { documents, shift: Journal::read_for(&self.path).unwrap_or_default() }
    }

    /// Stores an edit and puts it in force. If the edited policy does not load, the files are put back.
    #[cfg(feature = "gateway")]
    fn edit_files(&self, edit: &Edit) -> Result<(), Error> {
        let _lock = PolicyLock::acquire(&self.path).map_err(Error::of_source)?;
        let mut state = self.state.lock();

        let stored = read_path(&self.path)?;
        let edited = edit(&stored)?;
        state.check_none_is_missing(&edited).map_err(Error::of_source)?;

        replace_changed_files(&stored, &edited)?;
        state.apply(Ok(self.with_journal(edited.clone())));
        if state.in_force != edited {
            replace_changed_files(&edited, &stored)?;
            return Err(Error::of_source("with the other sources, the policy would not load"));
        }
        Ok(())
    }
}

impl Writable for WatchedFiles {
    #[cfg(feature = "gateway")]
    fn edit(self: Arc<Self>, edit: Edit) -> BoxFuture<Result<(), Error>> {
        Box::pin(async move {
            tokio::task::spawn_blocking(move || self.edit_files(&edit)).await.map_err(Error::of_source)?
        })
    }
}

impl State {
    /// Puts a reading in force, or reports why it cannot be.
    fn apply(&mut self, reading: Reading) {
        let Some(feed) = &self.feed else { return };

        match self.usable_content(&reading) {
            Err(error) => feed.report(Err(error)),
            Ok(Content { documents, shift }) => {
                if feed.documents_with_shift(documents.clone(), shift.as_ref()).is_err() {
                    // The fault may be in another source, so each poll tries these documents again.
                    self.handled = None;
                    return;
                }
                self.in_force = documents;
            }
        }
        self.handled = Some(reading);
    }

    /// The content of a reading, unless a file was unreadable or has gone missing.
    fn usable_content(&self, reading: &Reading) -> Result<Content, String> {
        let content = reading.clone()?;
        self.check_none_is_missing(&content.documents)?;
        Ok(content)
    }

    /// Fails if a file that is in force is not among `documents`.
    ///
    /// A file that goes missing takes its limits and rules with it, so that counts as an accident.
    /// A file may be renamed, and it may be removed once it has been emptied.
    fn check_none_is_missing(&self, documents: &[Document]) -> Result<(), String> {
        for old in self.in_force.iter().filter(|old| !old.is_blank()) {
            let is_successor = |new: &Document| new.name() == old.name() || new.content() == old.content();
            if !documents.iter().any(is_successor) {
                let help = "put it back; to remove it, write `[]` in it first";
                let missing = Diagnostics::of_file(old.name(), "unreadable", "the file is missing", help);
                return Err(missing.to_string());
            }
        }
        Ok(())
    }
}
