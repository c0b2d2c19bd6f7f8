//! `liveway fleet`.

use liveway::internal::{Journal, Member, Registry};

use crate::error::Result;
use crate::output::print;

const HEADINGS: [&str; 6] = ["PROCESS", "UNIT", "CELL", "LANE", "VERSION", "STATE"];
/// A longer text is printed whole, but does not widen its column further.
const MAX_COLUMN_WIDTH: usize = 80;

/// One line of the table: a text for each heading.
type Row = [String; HEADINGS.len()];

/// Removes the records of dead processes that the arguments name, and then lists the rest.
pub(super) async fn run(registry: Registry, mut to_forget: Vec<String>, forget_silent: bool) -> Result {
    let published = registry.read().await?;
    let head = &published.head;

    if forget_silent {
        for member in registry.members().await? {
            if !member.alive && !to_forget.contains(&member.id) {
                to_forget.push(member.id);
            }
        }
    }
    for id in to_forget {
        let had_record = registry.forget(&id).await?;
        if !had_record {
            return Err(format!("there is no record of {id}").into());
        }
    }

    let mut rows = vec![HEADINGS.map(str::to_owned)];
    rows.extend(registry.members().await?.iter().map(|member| row(member, head.version)));

    print(format_args!("policy version {}", head.version))?;
    if let Err(outdated) = published.check_is_newest() {
        print(outdated)?;
    }
    if let Some(Journal { from, to, percent, .. }) = &head.shift {
        let extent = if *percent > 0.0 { format!("a shift of {percent}%") } else { "a step".to_owned() };
        print(format_args!("{extent} from `{from}` to `{to}` has not ended"))?;
    }
    print_table(&rows)
}

fn row(member: &Member, latest_version: u64) -> Row {
    let or_dash = |text: &str| if text.is_empty() { "-".to_owned() } else { text.to_owned() };
    [
        or_dash(&member.id),
        or_dash(&member.unit),
        or_dash(&member.cell),
        or_dash(&member.lane),
        member.kept.unwrap_or(member.applied).to_string(),
        state(member, latest_version),
    ]
}

/// The text of the STATE column.
fn state(member: &Member, latest_version: u64) -> String {
    if !member.alive && member.fence_ms.is_some() {
        "silent, fenced".to_owned()
    } else if !member.alive {
        "silent".to_owned()
    } else if member.kept.is_some() {
        "newer than etcd".to_owned()
    } else if let Some(error) = &member.error {
        format!("error: {}", error.lines().next().unwrap_or_default())
    } else if member.applied < latest_version {
        "behind".to_owned()
    } else if member.drained.max(member.stopped) < member.applied {
        "finishing writes".to_owned()
    } else {
        "current".to_owned()
    }
}

fn print_table(rows: &[Row]) -> Result {
    let column_width = |column: usize| {
        let longest = rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        longest.min(MAX_COLUMN_WIDTH)
    };
    let widths: Vec<usize> = (0..HEADINGS.len()).map(column_width).collect();

    for row in rows {
        let line: String = row.iter().zip(&widths).map(|(text, &width)| format!("{text:width$}  ")).collect();
        print(line)?;
    }
    Ok(())
}
