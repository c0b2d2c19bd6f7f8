//! `liveway recover`: making etcd and the fleet agree again, after etcd has gone back to an older policy.

use std::path::Path;

use liveway::Document;
use liveway::internal::{DiskCopy, Journal, Publication, Published, Registry};
use liveway_policy::diff::Diff;
use liveway_policy::load::load;

use super::versions::CONFLICT;
use crate::error::Result;
use crate::output::{print, report_errors};

/// A policy that was once published, and that etcd has lost.
struct Kept {
    publication: Publication,
    shift: Option<Journal>,
    documents: Vec<Document>,
}

/// Publishes the policy that the processes offer, or that of a `copy` on disk.
pub(super) async fn newer_policy(registry: Registry, copy: Option<&Path>) -> Result {
    let current = registry.read().await?;
    let kept = match copy {
        Some(path) => read_copy(path, &current)?,
        None => read_offer(&registry, &current).await?,
    };
    let next = load(&kept.documents).map_err(report_errors)?;
    if let Some(in_etcd) = load(&current.documents).ok().filter(|_| current.head.version > 0) {
        // The processes have the newer policy already, so no user moves now and no warning applies.
        print(Diff { warnings: Vec::new(), ..Diff::new(&in_etcd, &next) })?;
    }

    let had_shift = kept.shift.is_some();
    let recovered = registry.recover(&current, &kept.publication, &kept.documents, kept.shift).await?;
    let version = recovered.ok_or(CONFLICT)?;
    print(format_args!(
        "published the policy of version {} again, as version {version}",
        kept.publication.version
    ))?;
    if had_shift {
        print("a shift was under way in it: see `liveway fleet`")?;
    }
    Ok(())
}

/// Publishes etcd's own policy again, so that the processes drop theirs. Only with `force` may that move users.
pub(super) async fn keep_etcd(registry: Registry, force: bool) -> Result {
    let current = registry.read().await?;
    if current.head.version == 0 {
        return Err("etcd holds no policy to keep: leave out --keep-etcd, or push one".into());
    }
    let kept = read_offer(&registry, &current).await?;

    let diff = Diff::new(
        &load(&kept.documents).map_err(report_errors)?,
        &load(&current.documents).map_err(report_errors)?,
    );
    print(&diff)?;
    let may_move_users = !diff.moves.is_empty() || kept.shift.is_some();
    if may_move_users && !force {
        let advice = "Recover the newer policy and shift them, or add --force if no process writes";
        return Err(
            format!("users would move with no stop of writes, and nothing was changed. {advice}").into()
        );
    }

    let shift = current.head.shift.clone();
    let version =
        registry.recover(&current, &kept.publication, &current.documents, shift).await?.ok_or(CONFLICT)?;
    print(format_args!("published etcd's policy again, as version {version}"))
}

async fn read_offer(registry: &Registry, current: &Published) -> Result<Kept> {
    let offer = current
        .newer()
        .ok_or("no process offers a newer policy than etcd's: see `liveway fleet`, or --copy")?;
    let Some(blob) = &offer.blob else {
        return Err(format!("{} is still writing its policy to etcd: run this again", offer.by).into());
    };
    let documents = registry.read_blob(blob).await?;
    Ok(Kept { publication: offer.publication.clone(), shift: offer.shift.clone(), documents })
}

/// Reads a copy on disk, which must be at least as new as all that etcd knows of.
fn read_copy(path: &Path, current: &Published) -> Result<Kept> {
    let copy = DiskCopy::read(path)?;
    let name = path.display();
    let version = copy.publication.version;

    if copy.documents().is_empty() {
        return Err(format!("{name} holds no policy").into());
    }
    if current.publication().continues(&copy.publication) {
        return Err(format!("{name} has version {version}, which is no newer than etcd's").into());
    }
    if let Some(offer) = current.newer().filter(|offer| offer.publication.outdoes(Some(&copy.publication))) {
        return Err(format!(
            "{name} has version {version}, and {} offers a newer one: leave out --copy",
            offer.by
        )
        .into());
    }
    Ok(Kept { documents: copy.documents(), publication: copy.publication, shift: copy.shift })
}
