//! `stripefs top`.

use std::collections::VecDeque;
use std::io::{IsTerminal, Read, Write};
use std::time::Duration;

use anyhow::Result;
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};

use stripefs_wire::node::NodeStatus;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::health::{self, NodeReport, Report};
use crate::columns::wrap;
use crate::local::Cluster;
use crate::remote::Remote;
use crate::serve::StopSignals;
use crate::units::show_size;

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const HISTORY: usize = 8;
/// A node's notes go under its row, from its state on.
const NOTES_INDENT: usize = 5;

/// The terminal's second screen, with keys read as they are pressed. Dropping it puts both back.
struct Screen {
    keyboard: Option<Termios>,
}

impl Screen {
    fn enter() -> Result<Self> {
        let screen = Self { keyboard: tcgetattr(std::io::stdin()).ok() };
        if let Some(mut keyboard) = screen.keyboard.clone() {
            keyboard.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            tcsetattr(std::io::stdin(), OptionalActions::Now, &keyboard)?;
        }
        write!(std::io::stdout(), "\x1b[?1049h\x1b[?25l")?;
        Ok(screen)
    }

    async fn quit_key(&self) {
        let (pressed, press) = oneshot::channel();
        if self.keyboard.is_some() {
            let is_quit = |key: u8| key.eq_ignore_ascii_case(&b'q');
            std::thread::spawn(move || {
                std::io::stdin().lock().bytes().map_while(Result::ok).any(is_quit).then(|| pressed.send(()))
            });
        }
        if press.await.is_err() {
            std::future::pending().await
        }
    }

    fn draw(&self, lines: &[(&str, String)]) -> Result<()> {
        let size = tcgetwinsize(std::io::stdout()).ok().filter(|size| size.ws_col > 0 && size.ws_row > 0);
        let (columns, rows) = size.map_or((120, 40), |size| (size.ws_col.into(), size.ws_row.into()));
        let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let paint = |(state, line): &(&str, String)| {
            let colour = match *state {
                "slow" | "rebuilding" | "degraded" if has_colour => "\x1b[33m",
                "down" | "failed" if has_colour => "\x1b[31m",
                _ => "",
            };
            format!("\x1b[2K{colour}{}\x1b[0m", line.chars().take(columns).collect::<String>())
        };
        let mut out = std::io::stdout();
        write!(out, "\x1b[H{}\x1b[J", lines.iter().take(rows).map(paint).collect::<Vec<_>>().join("\n"))?;
        Ok(out.flush()?)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // If the terminal has gone, there is nothing to put back.
        let _restored =
            write!(std::io::stdout(), "\x1b[?25h\x1b[?1049l").and_then(|()| std::io::stdout().flush());
        self.keyboard.as_ref().map(|keyboard| tcsetattr(std::io::stdin(), OptionalActions::Flush, keyboard));
    }
}

/// What a node did between two looks at it.
#[derive(Default)]
struct Activity {
    bytes_per_second: u64,
    latency: Option<Duration>,
    hit_percent: Option<u64>,
}

impl Activity {
    fn between(old: &NodeStatus, new: &NodeStatus, elapsed: Duration) -> Self {
        let grown = |count: fn(&NodeStatus) -> u64| {
            if old.boot == new.boot { count(new).saturating_sub(count(old)) } else { 0 }
        };
        let hits = grown(|status| status.cache.local_hits.saturating_add(status.cache.global_hits));
        Self {
            bytes_per_second: (grown(|status| status.served.bytes) as f64 / elapsed.as_secs_f64()) as u64,
            latency: grown(|status| status.served.micros)
                .checked_div(grown(|status| status.served.requests))
                .map(Duration::from_micros),
            hit_percent: hits
                .saturating_mul(100)
                .checked_div(hits.saturating_add(grown(|status| status.cache.misses))),
        }
    }
}

fn row(node: &NodeReport, activity: &Activity, bars: &str) -> String {
    let size = |bytes: u64| {
        if bytes == 0 { "-".into() } else { show_size(bytes).replace(' ', "").replace("iB", "") }
    };
    let NodeStatus { perceived_bandwidth, queued_bytes, cache, .. } = node.status;
    let time = |time: Duration| match time.as_secs() {
        0 => format!("{:.1}ms", time.as_secs_f64() * 1000.0),
        _ => format!("{:.1}s", time.as_secs_f64()),
    };
    format!(
        "{:>4} {:<10} {:>7} {bars:>HISTORY$} {:>9} {:>8} {:>7} {:>7} {:>7} {:>4}",
        node.id,
        node.state,
        size(activity.bytes_per_second),
        size(perceived_bandwidth),
        activity.latency.map_or("-".into(), time),
        size(queued_bytes),
        size(cache.local_bytes),
        size(cache.global_bytes),
        activity.hit_percent.map_or("-".into(), |percent| format!("{percent}%")),
    )
}

/// Each line comes with the state that gives it its colour. The newest activity is last.
fn frame(report: &Report, history: &VecDeque<Vec<Activity>>) -> Vec<(&'static str, String)> {
    let highest =
        history.iter().flatten().map(|activity| activity.bytes_per_second).max().unwrap_or(0).max(1);
    let bar = |activity: &Activity| match activity.bytes_per_second {
        0 => ' ',
        rate => BARS[((rate as f64 / highest as f64 * BARS.len() as f64) as usize).min(BARS.len() - 1)],
    };
    let latest = history.back().map_or(&[][..], Vec::as_slice);
    let total =
        show_size(latest.iter().map(|activity| activity.bytes_per_second).fold(0, u64::saturating_add));
    let summary = [
        format!(
            "health {}, masking {}, nodes serving {total}/s",
            report.health,
            crate::printable(&report.masking)
        ),
        report.redundancy(),
    ];
    let mut lines =
        Vec::from_iter(summary.iter().flat_map(|text| wrap(text, 0)).map(|line| (report.health, line)));
    lines.push((
        "",
        format!("node state      serving {:<HISTORY$} perceived  latency   queue   local  global hits", ""),
    ));
    for (index, (node, activity)) in
        report.nodes.iter().zip(latest).enumerate().filter(|(_, (node, _))| !node.is_retired())
    {
        let bars: String = history.iter().filter_map(|look| look.get(index)).map(bar).collect();
        lines.push((node.state, row(node, activity, &bars)));
        lines.extend(wrap(&node.notes(), NOTES_INDENT).into_iter().map(|line| (node.state, line)));
    }
    lines
}

pub async fn run(cluster: &Cluster, interval: Duration, count: Option<u64>) -> Result<()> {
    let (remote, mut stop) = (Remote::observer(cluster)?, StopSignals::catch()?);
    let (mut old, mut looked) = (health::gather(&remote).await?, Instant::now());
    let screen = (count.is_none() && std::io::stdout().is_terminal()).then(Screen::enter).transpose()?;
    let show = async {
        let mut history = VecDeque::new();
        for _ in 0..count.unwrap_or(u64::MAX) {
            sleep_until(looked + interval).await;
            let new = health::gather(&remote).await?;
            let elapsed = std::mem::replace(&mut looked, Instant::now()).elapsed();
            let nodes = old.nodes.iter().zip(&new.nodes);
            history.push_back(
                nodes.map(|(old, new)| Activity::between(&old.status, &new.status, elapsed)).collect(),
            );
            history.drain(..history.len().saturating_sub(HISTORY));
            let lines = frame(&new, &history);
            match &screen {
                Some(screen) => screen.draw(&[lines, vec![("", "Press q to quit.".into())]].concat())?,
                None => lines
                    .iter()
                    .map(|(_, line)| &**line)
                    .chain([""])
                    .try_for_each(|line| writeln!(std::io::stdout(), "{line}"))?,
            }
            old = new;
        }
        Ok(())
    };
    let quit_key = async {
        match &screen {
            Some(screen) => screen.quit_key().await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        shown = show => shown,
        () = stop.received() => Ok(()),
        () = quit_key => Ok(()),
    }
}
