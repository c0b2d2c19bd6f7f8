//! `liveway explain`.

use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use liveway_policy::explain::{Explanation, Question, explain};
use liveway_policy::lane::Tagging;
use liveway_policy::snapshot::{Here, Snapshot};

use crate::policy::{self, Standpoint};
use crate::{Result, print};

/// Bytes in one line of a batch.
const LINE_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A policy file or folder; may be repeated
    #[arg(long, required = true, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// The request's URL
    #[arg(required_unless_present = "batch")]
    url: Option<String>,
    /// The request's method
    #[arg(short = 'X', long = "request", default_value = "GET")]
    method: String,
    /// A header, as 'name: value'; may be repeated
    #[arg(short = 'H', long, value_parser = header)]
    header: Vec<(String, String)>,
    /// The address that the request comes from
    #[arg(long, value_name = "IP")]
    client_ip: Option<String>,
    /// Read JSON lines of {url, method?, headers?, client_ip?}, and print one line for each
    #[arg(long, conflicts_with_all = ["url", "header", "client_ip", "method"])]
    batch: bool,
    #[command(flatten)]
    standpoint: Standpoint,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once(':')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected 'name: value'")
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    let (loaded, standpoint) = (policy::load(&arguments.policy)?, &arguments.standpoint);
    standpoint.check_product(&loaded.policy)?;
    let (location, tagging) =
        (standpoint.location()?, Tagging { stable_ratios: standpoint.stable_ratios, own_lane: false });
    let mut snapshot = Snapshot::of(&loaded, &standpoint.name, &location);
    snapshot.here = Here::new(&loaded.policy, &standpoint.name, &location, tagging).into();
    snapshot.here.fault(&loaded.policy).map_or(Ok(()), Err)?;
    let answer = |question: &Question| {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        explain(&snapshot, standpoint.product.as_deref(), question, now)
    };
    let Some(url) = &arguments.url else { return batch(answer) };
    let headers = arguments.header.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    Ok(print(answer(&Question::new(url, &arguments.method, headers, arguments.client_ip.as_deref())?))?)
}

/// A line that is no request still gets its line, with an `error`, so that the two stay in step.
fn batch(answer: impl Fn(&Question) -> Explanation) -> Result {
    let (mut input, mut output, mut line, mut unread) =
        (io::stdin().lock(), io::stdout().lock(), Vec::new(), 0);
    for number in 1.. {
        line.clear();
        let question = match input.by_ref().take(LINE_BYTES).read_until(b'\n', &mut line)? {
            0 => break,
            _ if line.trim_ascii().is_empty() => continue,
            length if length as u64 == LINE_BYTES && !line.ends_with(b"\n") => {
                input.skip_until(b'\n').map(|_| Err("it is longer than 1 MiB".to_owned()))?
            }
            _ => {
                let json = serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line));
                json.map_err(|error| format!("not JSON: {error}")).and_then(|json| Question::from_json(&json))
            }
        };
        let mut summary = question.as_ref().map(&answer).unwrap_or_default().summary();
        if let Err(cause) = question {
            summary["error"] = format!("line {number}: {cause}").into();
            unread += 1;
        }
        writeln!(output, "{summary}")?;
    }
    if unread == 0 {
        Ok(())
    } else {
        Err(format!("{unread} of the lines could not be read; their answers have an `error`").into())
    }
}
