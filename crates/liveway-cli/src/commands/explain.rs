//! `liveway explain`.

use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use liveway_policy::explain::{Explanation, Question, explain};
use liveway_policy::lane::Tagging;
use liveway_policy::snapshot::{Here, Snapshot};

use crate::arguments::standpoint::Standpoint;
use crate::error::Result;
use crate::files::{DEFAULT_POLICY, load_policy};
use crate::output::print;

/// The longest line of a batch.
const MAX_LINE_BYTES: usize = 1 << 20;
/// Some Windows programs put this before what they write.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The arguments of `liveway explain`.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A policy file or folder; may be repeated
    #[arg(long, default_value = DEFAULT_POLICY, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// The request's URL
    #[arg(required_unless_present = "batch")]
    url: Option<String>,
    /// The request's method
    #[arg(short = 'X', long = "request", default_value = "GET")]
    method: String,
    /// A header, as 'name: value'; may be repeated
    #[arg(short = 'H', long, value_parser = parse_header)]
    header: Vec<Header>,
    /// The address that the request comes from
    #[arg(long, value_name = "IP")]
    client_ip: Option<String>,
    /// A name or a SPIFFE id in the client's certificate; may be repeated
    #[arg(long, value_name = "NAME")]
    peer_name: Vec<String>,
    /// Read JSON lines of {url, method?, headers?, client_ip?, peer_names?}, and print one line for each
    #[arg(long, conflicts_with_all = ["url", "header", "client_ip", "peer_name", "method"])]
    batch: bool,
    #[command(flatten)]
    standpoint: Standpoint,
}

/// One `--header`.
#[derive(Clone)]
struct Header {
    name: String,
    value: String,
}

/// One line of a batch's input.
enum Line {
    Blank,
    Request(Box<Question>),
    /// The line is no request, for this reason.
    Unreadable(String),
}

fn parse_header(text: &str) -> Result<Header, &'static str> {
    let (name, value) = text.split_once(':').ok_or("expected 'name: value'")?;
    Ok(Header { name: name.to_owned(), value: value.to_owned() })
}

pub(super) fn run(arguments: &Arguments) -> Result {
    let snapshot = gateway_snapshot(&arguments.policy, &arguments.standpoint)?;
    let product = arguments.standpoint.product.as_deref();
    let answer = |question: &Question| explain(&snapshot, product, question, unix_seconds());

    // clap has made sure that the URL is missing only with `--batch`.
    let Some(url) = &arguments.url else { return answer_batch(answer) };

    let headers = arguments.header.iter().map(|header| (header.name.as_str(), header.value.as_str()));
    let question = Question::new(url, &arguments.method, headers, arguments.client_ip.as_deref())?;
    print(answer(&question.with_peer_names(&arguments.peer_name)))
}

/// The snapshot that a gateway at this standpoint would run on. Fails where the gateway would not start.
fn gateway_snapshot(policy: &[PathBuf], standpoint: &Standpoint) -> Result<Snapshot<()>> {
    let loaded = load_policy(policy)?;
    standpoint.check_product(&loaded.policy)?;

    let location = standpoint.location()?;
    let tagging = Tagging { stable_ratios: standpoint.stable_ratios, own_lane: false };
    let mut snapshot = Snapshot::of(&loaded, &standpoint.name, &location);
    snapshot.here = Here::new(&loaded.policy, &standpoint.name, &location, tagging).into();

    match snapshot.here.fault(&loaded.policy) {
        Some(fault) => Err(fault.into()),
        None => Ok(snapshot),
    }
}

fn unix_seconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64
}

/// Prints a line of JSON for each line of standard input that is not blank.
///
/// A line that is no request gets an answer too, with an `error`, so that input and output stay in step.
fn answer_batch(answer: impl Fn(&Question) -> Explanation) -> Result {
    let mut input = io::stdin().lock();
    let mut output = io::stdout().lock();
    let mut buffer = Vec::new();
    let mut unreadable = 0;

    for number in 1.. {
        let summary = match read_line(&mut input, &mut buffer)? {
            None => break,
            Some(Line::Blank) => continue,
            Some(Line::Request(question)) => answer(&question).summary(),
            Some(Line::Unreadable(cause)) => {
                unreadable += 1;
                let mut summary = Explanation::default().summary();
                summary["error"] = format!("line {number}: {cause}").into();
                summary
            }
        };
        writeln!(output, "{summary}")?;
    }

    if unreadable > 0 {
        return Err(
            format!("{unreadable} of the lines could not be read; their answers have an `error`").into()
        );
    }
    Ok(())
}

/// Reads the next line, or `None` at the end. No more than [`MAX_LINE_BYTES`] of a line are held.
fn read_line(input: &mut impl BufRead, buffer: &mut Vec<u8>) -> io::Result<Option<Line>> {
    buffer.clear();
    let length = input.take(MAX_LINE_BYTES as u64).read_until(b'\n', buffer)?;
    if length == 0 {
        return Ok(None);
    }
    if buffer.trim_ascii().is_empty() {
        return Ok(Some(Line::Blank));
    }

    let is_cut_short = length == MAX_LINE_BYTES && !buffer.ends_with(b"\n");
    if is_cut_short {
        input.skip_until(b'\n')?;
        return Ok(Some(Line::Unreadable("it is longer than 1 MiB".to_owned())));
    }

    Ok(Some(match parse_question(buffer) {
        Ok(question) => Line::Request(Box::new(question)),
        Err(cause) => Line::Unreadable(cause),
    }))
}

fn parse_question(line: &[u8]) -> Result<Question, String> {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    let json = serde_json::from_slice(line).map_err(|error| format!("not JSON: {error}"))?;
    Question::from_json(&json)
}
