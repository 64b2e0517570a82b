//! Shows how far a pack has come.

use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanCount, HumanDuration, ProgressBar, ProgressFinish, ProgressStyle};
use shared::log::info;

use super::count::Amount;

const LINE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Style {
    Silent,
    Lines,
    /// No line comes before the work has taken a while.
    LinesIfSlow,
    /// For a terminal.
    Bar,
}

pub(crate) struct Progress {
    total: Amount,
    done: Amount,
    display: Display,
}

enum Display {
    Nothing,
    Lines { started: Instant, next: Instant },
    Bar(ProgressBar),
}

impl Progress {
    pub fn new(style: Style, total: Amount) -> Self {
        let display = match style {
            Style::Silent => Display::Nothing,
            Style::Lines => Display::Lines { started: Instant::now(), next: Instant::now() },
            Style::LinesIfSlow => {
                Display::Lines { started: Instant::now(), next: Instant::now() + LINE_INTERVAL }
            }
            Style::Bar => {
                let template = "{wide_bar} {bytes} of {total_bytes}, {binary_bytes_per_sec}, {eta} left";
                let style = ProgressStyle::with_template(template).expect("the template is well formed");
                let bar =
                    ProgressBar::new(total.bytes).with_style(style).with_finish(ProgressFinish::AndClear);
                bar.tick();
                Display::Bar(bar)
            }
        };
        Self { total, done: Amount::default(), display }
    }

    pub fn advance(&mut self, file_size: u64) {
        self.done.add(file_size);
        match &mut self.display {
            Display::Bar(bar) => bar.inc(file_size),
            Display::Lines { started, next } if Instant::now() >= *next => {
                *next = Instant::now() + LINE_INTERVAL;
                let [files, all_files] = [self.done.files, self.total.files].map(HumanCount);
                let [bytes, all_bytes] = [self.done.bytes, self.total.bytes].map(HumanBytes);
                let rest =
                    self.total.bytes.saturating_sub(self.done.bytes) as f64 / self.done.bytes.max(1) as f64;
                // The first moments say nothing of the pace.
                let left = Some(started.elapsed()).filter(|&it| it >= LINE_INTERVAL);
                let left = left.and_then(|it| Duration::try_from_secs_f64(it.as_secs_f64() * rest).ok());
                let left = left.map(|it| format!(", {} left", HumanDuration(it))).unwrap_or_default();
                info!("{files} of {all_files} files, {bytes} of {all_bytes}{left}");
            }
            _ => {}
        }
    }
}
