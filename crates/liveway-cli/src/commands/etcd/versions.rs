//! `liveway push`, `pull` and `rollback`: the versions of the policy in etcd.

use std::io;
use std::path::Path;

use liveway::Document;
use liveway::internal::{Head, Journal, Published, Registry};
use liveway_cli::evacuation::give_up;
use liveway_policy::diff::Diff;
use liveway_policy::load::load;

use crate::error::Result;
use crate::files::{read_documents, write_new_folder};
use crate::output::{print, report_errors, write_diagnostics};

pub(super) const CONFLICT: &str =
    "someone else has published meanwhile, and nothing was changed: see `liveway pull`";

/// Publishes the policy at `path`. With `expected`, it must replace exactly that version.
pub(super) async fn push(registry: Registry, path: &Path, expected: Option<u64>) -> Result {
    let current = registry.read().await?;
    current.check_may_be_replaced()?;

    let documents = read_documents(&[path.into()]).map_err(report_errors)?;
    let loaded = load(&documents).map_err(report_errors)?;
    write_diagnostics(&loaded.warnings, &mut io::stderr())?;

    if let Some(Journal { from, to, .. }) = &current.head.shift {
        let advice = "finish it, or give it up with `liveway rollback`";
        return Err(format!("the shift from `{from}` to `{to}` has not ended: {advice}").into());
    }

    let documents = with_relative_names(&documents, path);
    check_version(&current, expected)?;
    preview(&current, &documents)?;

    // Pushing again must not use up the history that `rollback` goes back through.
    if documents == current.documents {
        return print(format_args!("version {} is this policy already", current.head.version));
    }
    let version = registry.publish(&current, &documents, None).await?.ok_or(CONFLICT)?;
    print(format_args!("published version {version}"))
}

/// Writes the published policy to a new folder.
pub(super) async fn pull(registry: Registry, folder: &Path) -> Result {
    let current = registry.read().await?;
    if let Err(outdated) = current.check_is_newest() {
        print(format_args!("warning: {outdated}"))?;
    }
    let version = current.head.version;
    if version == 0 {
        return Err("no policy has been published".into());
    }

    write_new_folder(folder, &current.documents)?;
    let folder = folder.display();
    print(format_args!(
        "wrote version {version} to {folder}; publish an edit with `liveway push {folder} --expect {version}`"
    ))
}

/// Gives up the shift that is under way or, if there is none, publishes the earlier policy again.
pub(super) async fn roll_back(registry: Registry, expected: Option<u64>) -> Result {
    let current = registry.read().await?;
    current.check_is_newest()?;
    match &current.head.shift {
        Some(journal) => give_up_shift(&registry, &current, journal, expected).await,
        None => publish_earlier(&registry, &current, expected).await,
    }
}

/// Reopens the old unit in the current policy. Going back a version would also undo what the routes API
/// has stored since the shift began.
async fn give_up_shift(
    registry: &Registry,
    current: &Published,
    journal: &Journal,
    expected: Option<u64>,
) -> Result {
    let reopened = give_up(journal, &current.documents)?;
    check_version(current, expected)?;
    preview(current, &reopened)?;

    let version = registry.publish(current, &reopened, None).await?.ok_or(CONFLICT)?;
    print(format_args!("gave up the shift, in version {version}"))
}

/// Publishes the last policy of the history as the next version. The current policy is not kept, so
/// another rollback goes further back.
async fn publish_earlier(registry: &Registry, current: &Published, expected: Option<u64>) -> Result {
    let mut history = current.head.history.clone();
    let blob = history.pop().ok_or("there is no earlier policy")?;
    let earlier = registry.read_blob(&blob).await?;
    check_version(current, expected)?;
    preview(current, &earlier)?;

    let next = Head { version: current.head.version + 1, blob, history, shift: None };
    let version = registry.swap_head(current, next).await?.ok_or(CONFLICT)?;
    print(format_args!("published the earlier policy as version {version}"))
}

/// Names the documents by their paths within the policy at `path`, so that `pull` can write them anywhere.
fn with_relative_names(documents: &[Document], path: &Path) -> Vec<Document> {
    let root = if path.is_dir() { path } else { path.parent().unwrap_or(path) };
    let renamed = |document: &Document| {
        let name = Path::new(document.name());
        let relative_name = name.strip_prefix(root).unwrap_or(name);
        Document::new(relative_name.to_string_lossy(), document.text())
    };
    documents.iter().map(renamed).collect()
}

/// Fails if `--expect` names another version than the one in etcd.
fn check_version(current: &Published, expected: Option<u64>) -> Result {
    let version = current.head.version;
    if expected.is_some_and(|expected| expected != version) {
        return Err(format!("the version in etcd is {version}: {CONFLICT}").into());
    }
    Ok(())
}

/// Prints what publishing `next` would change. Fails if `next` does not load.
fn preview(current: &Published, next: &[Document]) -> Result {
    let next = load(next).map_err(report_errors)?;

    // A current policy that does not load any more must still be replaceable, so that is no error.
    if current.head.version > 0
        && let Ok(current) = load(&current.documents)
    {
        print(Diff::new(&current, &next))?;
    }
    Ok(())
}
