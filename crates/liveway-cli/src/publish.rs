//! `liveway push`, `pull`, `rollback` and `fleet`.

use std::path::Path;

use liveway::Document;
use liveway::operate::{Member, Published};
use liveway_policy::diff::Diff;
use liveway_policy::load::load;

use crate::etcd::{Arguments, Command};
use crate::{Result, init, policy, print};

const MEANWHILE: &str = "someone else has published meanwhile, and nothing was changed: see `liveway pull`";

pub(crate) async fn run(command: Command) -> Result {
    match command {
        Command::Push { path, policy, expect, etcd } => {
            push(&path.or(policy).unwrap_or_default(), expect, &etcd).await
        }
        Command::Pull { folder, etcd } => {
            let (_, Published { head, documents, .. }) = etcd.open().await?;
            if head.version == 0 {
                return Err("no policy has been published".into());
            }
            init::write_new(&folder, &documents)?;
            Ok(print(format_args!(
                "wrote version {0} to {1}; publish an edit with `liveway push {1} --expect {0}`",
                head.version,
                folder.display()
            ))?)
        }
        Command::Rollback { expect, etcd } => {
            let (mut registry, current) = etcd.open().await?;
            // Going back a version would also undo what the routes API has stored since the shift began.
            if let Some(shift) = &current.head.shift {
                let reopened = shift.given_up(&current.documents)?;
                preview(&current, &reopened, expect)?;
                let version = registry.publish(&current, &reopened, None).await?.ok_or(MEANWHILE)?;
                return Ok(print(format_args!("gave up the shift, in version {version}"))?);
            }
            let previous = registry.previous(&current).await?.ok_or("there is no earlier policy")?;
            preview(&current, &previous, expect)?;
            let version = registry.roll_back(&current).await?.ok_or(MEANWHILE)?;
            Ok(print(format_args!("published the earlier policy as version {version}"))?)
        }
        Command::Fleet { mut forget, forget_silent, etcd } => {
            let (mut registry, current) = etcd.open().await?;
            if forget_silent {
                let silent = registry
                    .members()
                    .await?
                    .into_iter()
                    .filter(|member| !member.alive && !forget.contains(&member.id));
                forget.extend(Vec::from_iter(silent.map(|member| member.id)));
            }
            for id in forget {
                registry.forget(&id).await?.then_some(()).ok_or(format!("there is no record of {id}"))?;
            }
            list(&current, &registry.members().await?)
        }
    }
}

/// Prints what would change, unless the version is not the one expected.
fn preview(current: &Published, next: &[Document], expect: Option<u64>) -> Result {
    if expect.is_some_and(|expected| expected != current.head.version) {
        return Err(format!("the version in etcd is {}: {MEANWHILE}", current.head.version).into());
    }
    let next = load(next).map_err(|diagnostics| policy::refused(&diagnostics))?;
    // A policy that does not load any more must still be replaceable.
    match load(&current.documents).ok().filter(|_| current.head.version > 0) {
        Some(current) => Ok(print(Diff::new(&current, &next))?),
        None => Ok(()),
    }
}

async fn push(path: &Path, expect: Option<u64>, etcd: &Arguments) -> Result {
    let (mut registry, current) = etcd.open().await?;
    let documents = policy::read(&[path.into()]).map_err(|diagnostics| policy::refused(&diagnostics))?;
    policy::show(
        &load(&documents).map_err(|diagnostics| policy::refused(&diagnostics))?.warnings,
        &mut std::io::stderr(),
    )?;
    if let Some(shift) = &current.head.shift {
        return Err(format!(
            "the shift from `{}` to `{}` has not ended: finish it, or give it up with `liveway rollback`",
            shift.from, shift.to
        )
        .into());
    }
    let root = if path.is_dir() { path } else { path.parent().unwrap_or(path) };
    let relative = |document: &Document| {
        let name = Path::new(document.name());
        Document::new(name.strip_prefix(root).unwrap_or(name).to_string_lossy(), document.text())
    };
    let documents: Vec<_> = documents.iter().map(relative).collect();
    preview(&current, &documents, expect)?;
    // Pushing again must not use up the history that `rollback` goes back through.
    if documents == current.documents {
        return Ok(print(format_args!("version {} is this policy already", current.head.version))?);
    }
    let version = registry.publish(&current, &documents, None).await?.ok_or(MEANWHILE)?;
    Ok(print(format_args!("published version {version}"))?)
}

fn list(current: &Published, members: &[Member]) -> Result {
    let latest = current.head.version;
    let state = |member: &Member| match &member.error {
        _ if !member.alive && member.fence_ms.is_some() => "silent, fenced".to_owned(),
        _ if !member.alive => "silent".to_owned(),
        Some(error) => format!("error: {}", error.lines().next().unwrap_or_default()),
        None if member.applied < latest => "behind".to_owned(),
        None if member.drained < member.applied => "finishing writes".to_owned(),
        None => "current".to_owned(),
    };
    let cell = |text: &str| if text.is_empty() { "-" } else { text }.to_owned();
    let row = |member: &Member| {
        [
            cell(&member.id),
            cell(&member.unit),
            cell(&member.cell),
            cell(&member.lane),
            member.applied.to_string(),
            state(member),
        ]
    };
    let rows: Vec<_> = [["PROCESS", "UNIT", "CELL", "LANE", "VERSION", "STATE"].map(cell)]
        .into_iter()
        .chain(members.iter().map(row))
        .collect();
    let widths: [usize; 6] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count().min(80)).max().unwrap_or(0)
    });
    print(format_args!("policy version {latest}"))?;
    if let Some(shift) = &current.head.shift {
        print(format_args!(
            "a shift of {}% from `{}` to `{}` has not ended",
            shift.percent, shift.from, shift.to
        ))?;
    }
    Ok(rows.iter().try_for_each(|row| {
        print(row.iter().zip(widths).map(|(text, width)| format!("{text:width$}  ")).collect::<String>())
    })?)
}
