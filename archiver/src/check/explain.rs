//! Says why a URL answers as it does: which file or rule, and which line for each header.

use std::ffi::OsString;
use std::fmt::Write;

use serde_json::{Value, json};
use shared::pattern::Tree;

use super::hint;
use super::visitor::{Step, Visit, Visitor};
use crate::markup::url::{self, Url};
use crate::plan::Plan;
use crate::report::printable;
use crate::rules::rule::{Field, Location};

/// No rule can set these.
const COMPUTED: [&str; 5] = ["date", "content-length", "accept-ranges", "etag", "location"];

/// A longer header does not push the sources of the others further right.
const MAX_COLUMN: usize = 56;

pub(super) fn all(visitor: &mut Visitor, urls: &[OsString], is_json: bool) -> String {
    let mut explained = Vec::new();
    for typed in urls.iter().map(|url| url.to_string_lossy()) {
        let url = parse(&typed);
        visitor.host.clone_from(&url.host);
        let (plan, visit) = (visitor.plan, visitor.follow(url));
        let hint =
            visit.last.path.as_ref().filter(|_| visit.last.is_miss()).and_then(|it| hint::for_miss(plan, it));
        explained.push((typed, visit, hint));
    }
    if is_json {
        let object = |(url, visit, hint): &(_, Visit, Option<String>)| {
            let steps: Value = visit.steps().map(|step| json(visitor.plan, step)).collect();
            json!({"url": url, "steps": steps, "loops": visit.loops_from.is_some(), "hint": hint})
        };
        return format!("{:#}\n", explained.iter().map(object).collect::<Value>());
    }
    let paragraph = |(_, visit, hint): &(_, Visit, Option<String>)| {
        let ending = visit.loops_from.map(|_| "these redirects never end").or(hint.as_deref());
        let steps = visit.steps().map(|step| text(visitor.plan, step));
        steps.chain(ending.map(|it| printable(it) + "\n")).collect::<String>()
    };
    explained.iter().map(paragraph).collect::<Vec<_>>().join("\n")
}

/// The target goes to the server as it was typed, but for what no request may hold.
fn parse(typed: &str) -> Url {
    let authority = ["http://", "https://"].into_iter().find_map(|scheme| typed.strip_prefix(scheme));
    let (host, rest) =
        authority.map_or(("", typed), |it| it.split_at(it.find(['/', '?', '#']).unwrap_or(it.len())));
    let target = rest.split('#').next().unwrap_or_default();
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let path = format!("/{}", url::encode(path.strip_prefix('/').unwrap_or(path)));
    Url { host: authority.map(|_| host.to_lowercase()), path, query: url::encode(query), fragment: None }
}

fn text(plan: &Plan, step: &Step) -> String {
    let Url { host, path, query, .. } = &step.url;
    let host = host.as_deref().unwrap_or_default();
    let mut text = printable(&format!("{host}{path}{query}: {} {}", step.answer.status, origin(step))) + "\n";
    let lines: Vec<_> =
        step.answer.headers.iter().map(|(name, value)| printable(&format!("{name}: {value}"))).collect();
    let width = lines.iter().map(String::len).filter(|&it| it <= MAX_COLUMN).max().unwrap_or(0);
    for (line, (name, value)) in lines.iter().zip(&step.answer.headers) {
        let _ = writeln!(text, "  {line:width$}  ({})", printable(&source(plan, step, name, value)));
    }
    text
}

fn json(plan: &Plan, step: &Step) -> Value {
    let header = |(name, value): &(String, String)| json!({"name": name, "value": value, "source": source(plan, step, name, value)});
    json!({
        "host": step.url.host,
        "target": format!("{}{}", step.url.path, step.url.query),
        "status": step.answer.status,
        "file": step.file.map(|file| file.to_string()),
        "rule": step.rule(),
        "headers": step.answer.headers.iter().map(header).collect::<Value>(),
    })
}

fn origin(step: &Step) -> String {
    match (step.rule(), step.file, step.answer.status) {
        (Some(rule), Some(file), _) => format!("by the rule at {rule}, with the file {file}"),
        (Some(rule), None, _) => format!("by the rule at {rule}"),
        (None, Some(file), _) if step.route.is_some() => format!("with the fallback {file}"),
        (None, Some(file), _) => format!("with the file {file}"),
        (.., 200) => "with what kawipiko adds, such as a listing".into(),
        (.., 300..400) => "as the site has this path in another spelling".into(),
        (.., 404) if step.path.is_none() => "as it lies outside the base path".into(),
        (.., 404) => "as no file or rule has this path".into(),
        _ => "as the server refuses such a URL".into(),
    }
}

/// The lines that have had a say in a header that was sent.
fn source(plan: &Plan, step: &Step, name: &str, value: &str) -> String {
    let name = name.to_ascii_lowercase();
    if COMPUTED.contains(&&*name) {
        return step.rule().filter(|_| name == "location").unwrap_or("the server".into());
    }
    let (rules, mut lines) = (plan.files.rules, Vec::new());
    let owners: Vec<_> =
        rules.blocks.iter().flat_map(|block| block.patterns.iter().map(move |_| block)).collect();
    let matching = step.path.iter().flat_map(|path| Tree::new(&rules.headers).all(&rules.routing.fold(path)));
    let mut blocks: Vec<_> = matching.filter_map(|id| owners.get(id)).collect();
    blocks.dedup_by_key(|block| std::ptr::from_ref(**block));
    for block in blocks {
        for (line, Field { value: written, .. }) in
            block.fields.iter().filter(|it| it.1.name.eq_ignore_ascii_case(&name))
        {
            // A platform may change the spaces of a list, and fill in a placeholder.
            let is_sent = |written: &str| {
                written.split(',').all(|part| value.contains(part.split(':').next().unwrap_or(part).trim()))
            };
            match written {
                None => lines.clear(),
                Some(written) if is_sent(written) => {
                    lines.push(Location { line: *line, ..block.location.clone() }.to_string())
                }
                Some(_) => {}
            }
        }
    }
    if lines.is_empty() { "default".into() } else { lines.join(", ") }
}
