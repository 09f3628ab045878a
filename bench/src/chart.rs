//! Throughput over time, as SVG.

use std::ops::Range;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 330.0;
const PLOT_X: Range<f64> = 60.0..640.0;
const PLOT_Y: Range<f64> = 45.0..285.0;
const COLOURS: [&str; 3] = ["#d55e00", "#e69f00", "#0072b2"];
/// Modes that fare alike lie on top of each other.
const DASHES: [&str; 3] = ["none", "6 5", "none"];

pub struct Chart {
    pub title: &'static str,
    /// In seconds, as is `fault`.
    pub step: f64,
    pub fault: Range<f64>,
    /// Names, with MiB/s for each step.
    pub lines: Vec<(&'static str, Vec<f64>)>,
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let seconds = self.lines.iter().map(|(_, rates)| rates.len()).max().unwrap_or(1) as f64 * self.step;
        let highest =
            self.lines.iter().flat_map(|(_, rates)| rates).fold(1.0, |highest, rate| rate.max(highest));
        let tick = (highest / 50.0).ceil() * 10.0;
        let x = |time: f64| PLOT_X.start + time / seconds * (PLOT_X.end - PLOT_X.start);
        let y = |rate: f64| PLOT_Y.end - rate / (5.0 * tick) * (PLOT_Y.end - PLOT_Y.start);
        let text = |x: f64, y: f64, anchor: &str, words: &str| {
            format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{words}</text>"#)
        };

        let (fault_x, fault_width) = (x(self.fault.start), x(self.fault.end) - x(self.fault.start));
        let mut parts = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">"#
            ),
            format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#),
            format!(
                r##"<rect x="{fault_x:.0}" y="{}" width="{fault_width:.0}" height="{}" fill="#eee"/>"##,
                PLOT_Y.start - 18.0,
                PLOT_Y.end - PLOT_Y.start + 18.0
            ),
            text(PLOT_X.start, 18.0, "start", self.title),
            text(fault_x + fault_width / 2.0, PLOT_Y.start - 5.0, "middle", "one disk 10 times slower"),
            text(PLOT_X.start - 8.0, PLOT_Y.start - 14.0, "end", "MiB/s"),
            text(x(seconds / 2.0), HEIGHT - 8.0, "middle", "seconds"),
        ];
        for rate in (0..=5).map(|count| f64::from(count) * tick) {
            parts.push(format!(
                r##"<path d="M{} {:.0}H{}" stroke="#ccc"/>"##,
                PLOT_X.start,
                y(rate),
                PLOT_X.end
            ));
            parts.push(text(PLOT_X.start - 8.0, y(rate) + 4.0, "end", &rate.to_string()));
        }
        for second in (0..=seconds as u32).step_by(2) {
            parts.push(text(x(second.into()), PLOT_Y.end + 18.0, "middle", &second.to_string()));
        }
        for (index, (name, rates)) in self.lines.iter().enumerate() {
            let point = |(step, rate): (usize, &f64)| {
                format!("{:.0},{:.0}", x((step as f64 + 0.5) * self.step), y(*rate))
            };
            let points = rates.iter().enumerate().map(point).collect::<Vec<_>>().join(" ");
            let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
            let stroke =
                format!(r#"fill="none" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}""#);
            let key_y = PLOT_Y.start + 30.0 + 22.0 * index as f64;
            parts.push(format!(r#"<polyline points="{points}" {stroke}/>"#));
            parts.push(format!(r#"<path d="M{} {key_y}h28" {stroke}/>"#, PLOT_X.end + 14.0));
            parts.push(text(PLOT_X.end + 50.0, key_y + 4.0, "start", name));
        }
        parts.push(text(PLOT_X.end + 14.0, PLOT_Y.start + 10.0, "start", "--masking"));
        parts.join("\n") + "\n</svg>\n"
    }
}
