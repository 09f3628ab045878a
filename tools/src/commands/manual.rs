//! `stripefs man` and `stripefs completions`, both made from the command line's own description.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::Arguments;

const ENDING: &str = r".SH MOUNTING FROM FSTAB
The source is a cluster folder, and the type is fuse.stripefs:
.PP
.nf
/var/lib/stripefs  /mnt/shared  fuse.stripefs  _netdev  0 0
.fi
.SH ENVIRONMENT
.TP
STRIPEFS_CLUSTER
The cluster folder, which holds cluster.toml, the credentials and the stores.
.TP
STRIPEFS_LOG
How much to log: error, warn, info, debug or trace.
.SH EXIT STATUS
0 for success, 1 for a failure or for damage that remains, and 2 for wrong usage.
";

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "stripefs", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn page() -> Result<()> {
    let (mut command, out) = (Arguments::command().disable_help_subcommand(true), &mut io::stdout());
    command.build();
    let page = Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    describe_subcommands(&command, out)?;
    Ok(write!(out, "{ENDING}")?)
}

fn describe_subcommands(parent: &Command, out: &mut dyn Write) -> io::Result<()> {
    let escaped = |text: &dyn ToString| text.to_string().replace('\\', r"\e").replace('-', r"\-");
    for command in
        parent.get_subcommands().filter(|command| !command.is_hide_set() && command.get_name() != "help")
    {
        let usage = command.clone().render_usage().to_string();
        writeln!(out, ".SS {}", escaped(&usage.trim_start_matches("Usage: ")))?;
        command.get_about().map_or(Ok(()), |about| writeln!(out, r"\&{}.", escaped(about)))?;
        for argument in command
            .get_arguments()
            .filter(|argument| !argument.is_global_set() && argument.get_id() != "help")
        {
            let default =
                argument.get_default_values().first().filter(|_| argument.get_action().takes_values());
            let default = default.map(|value| format!(" [default: {}]", value.display())).unwrap_or_default();
            let help = argument.get_help().map(ToString::to_string).unwrap_or_default() + &default;
            writeln!(out, ".TP\n.B \"{}\"\n\\&{}", escaped(argument), escaped(&help))?;
        }
        command
            .get_after_help()
            .map_or(Ok(()), |examples| writeln!(out, ".PP\n.nf\n{}\n.fi", escaped(examples)))?;
        describe_subcommands(command, out)?;
    }
    Ok(())
}
