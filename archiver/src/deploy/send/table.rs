//! Prints what `kawipiko releases` has learnt. A host's text stays text.

use serde_json::json;
use time::OffsetDateTime;

use crate::deploy::protocol::Row;
use crate::report::printable;

/// Enough of a digest to name a release by.
const BRIEF: usize = 12;

pub(crate) fn text(rows: &[Row], has_names: bool) -> String {
    let cells = |row: &Row| {
        let state = match (row.is_live, row.is_preview) {
            (true, true) => "live preview",
            (true, false) => "live",
            (false, _) => "-",
        };
        let [number, date] =
            [row.number.map(|it| it.to_string()), row.date.and_then(date)].map(|it| it.unwrap_or("-".into()));
        let digest: String = row.digest.as_deref().unwrap_or("-").chars().take(BRIEF).collect();
        [&row.name, &number, &date, &digest, state, row.message.trim().lines().next().unwrap_or_default()]
            .map(printable)
    };
    let titles = ["SITE", "RELEASE", "DATE", "DIGEST", "STATE", "MESSAGE"].map(String::from);
    let lines: Vec<_> = [titles].into_iter().chain(rows.iter().map(cells)).collect();
    let widths: [usize; 5] =
        std::array::from_fn(|at| lines.iter().map(|line| line[at].len()).max().unwrap_or(0));
    let format = |line: &[String; 6]| {
        let cells = line
            .iter()
            .zip(widths)
            .skip(usize::from(!has_names))
            .map(|(cell, width)| format!("{cell:width$}  "));
        (cells.collect::<String>() + &line[5]).trim_end().to_owned() + "\n"
    };
    lines.iter().map(format).collect()
}

pub(crate) fn json(rows: &[Row]) -> String {
    let object = |row: &Row| {
        json!({
            "name": row.name,
            "number": row.number,
            "date": row.date.and_then(date),
            "message": row.message,
            "digest": row.digest,
            "live": row.is_live,
            "preview": row.is_preview,
        })
    };
    format!("{:#}\n", rows.iter().map(object).collect::<serde_json::Value>())
}

/// As in RFC 3339.
fn date(seconds: u64) -> Option<String> {
    let time = OffsetDateTime::from_unix_timestamp(seconds.try_into().ok()?).ok()?;
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.to_hms());
    Some(format!("{year}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z", u8::from(month)))
}
