//! Holds the command line against `released.txt`: what has been released stays, and may be added to.

use std::collections::BTreeMap;

use clap::{Arg, ArgAction, Command, CommandFactory};

use super::CommandLine;

const LISTING: &str = include_str!("released.txt");

/// Every command and argument, by its name in the listing. A command has no `Arg`.
fn entries(mut command: Command) -> BTreeMap<String, Option<Arg>> {
    command.build();
    let mut entries = BTreeMap::new();
    let subcommands = command.get_subcommands().map(|sub| (format!("bbc {}", sub.get_name()), sub));
    for (path, command) in subcommands.chain([("bbc".to_owned(), &command)]) {
        for arg in command.get_arguments() {
            let long = arg.get_long().map(|long| format!("--{long}"));
            let name = long.or(arg.get_short().map(|short| format!("-{short}")));
            let name = name.unwrap_or_else(|| format!("<{}>", arg.get_index().unwrap()));
            entries.insert(format!("{path} {name}"), Some(arg.clone()));
        }
        entries.insert(path, None);
    }
    entries
}

/// The words of an argument's line, except for the values that it accepts.
fn facts(arg: &Arg) -> Vec<String> {
    let count = arg.get_num_args().unwrap();
    let mut facts = Vec::from_iter(arg.get_long().and(arg.get_short()).map(|short| format!("-{short}")));
    facts.push(if arg.is_required_set() { "required" } else { "optional" }.to_owned());
    if count.takes_values() {
        facts.push(format!("takes={count}"));
        facts.extend(arg.get_default_values().iter().map(|value| format!("default={}", value.display())));
    } else {
        facts.push("switch".to_owned());
    }
    facts.extend(matches!(arg.get_action(), ArgAction::Append).then(|| "repeats".to_owned()));
    facts
}

/// Asks the argument's parser, since clap cannot list the values of a `FromStr` type.
fn accepts(arg: &Arg, value: &str) -> bool {
    let alone = Arg::new("value").value_parser(arg.get_value_parser().clone());
    Command::new("bbc").arg(alone).try_get_matches_from(["bbc", value]).is_ok()
}

fn holds(arg: &Arg, fact: &str) -> bool {
    match fact.strip_prefix("accepts=") {
        Some(values) => values.split(',').all(|value| accepts(arg, value)),
        // An argument may become optional.
        None if fact == "required" => true,
        None => facts(arg).iter().any(|current| current == fact),
    }
}

/// The ways in which `command` departs from the release.
fn breaks(command: Command) -> Vec<String> {
    let lines = LISTING.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let released: BTreeMap<_, _> = lines.map(|line| line.split_once(": ").unwrap_or((line, ""))).collect();
    let (current, mut breaks) = (entries(command), Vec::new());
    for (&name, facts) in &released {
        let Some(arg) = current.get(name) else {
            breaks.push(format!("`{name}` is gone"));
            continue;
        };
        let lost = facts.split_whitespace().filter(|fact| !arg.as_ref().is_some_and(|arg| holds(arg, fact)));
        breaks.extend(lost.map(|fact| format!("`{name}` has lost `{fact}`")));
    }
    for (name, arg) in current.iter().filter(|(name, _)| !released.contains_key(name.as_str())) {
        let is_in_released_command =
            name.rsplit_once(' ').is_some_and(|(path, _)| released.contains_key(path));
        if is_in_released_command && arg.as_ref().is_some_and(Arg::is_required_set) {
            breaks.push(format!("`{name}` is new and required"));
        }
    }
    breaks
}

fn with_search(change: impl FnOnce(Command) -> Command) -> Command {
    CommandLine::command().mut_subcommand("search", change)
}

#[test]
fn the_released_command_line_stays() {
    assert_eq!(breaks(CommandLine::command()), [""; 0]);
}

#[test]
fn additions_pass() {
    let command = with_search(|search| {
        search.arg(Arg::new("extra").long("extra")).mut_arg("allow", |allow| allow.short('A'))
    });
    assert_eq!(breaks(command.subcommand(Command::new("extra").arg(Arg::new("x").required(true)))), [""; 0]);
}

#[test]
fn each_kind_of_break_is_named() {
    let with_arg = |id: &str, change: fn(Arg) -> Arg| with_search(|search| search.mut_arg(id, change));
    let required = Arg::new("extra").long("extra").required(true);
    for (command, expected) in [
        (with_search(|search| search.name("find")), "`bbc search` is gone"),
        (with_search(|search| search.arg(required)), "`bbc search --extra` is new and required"),
        (with_arg("deny", |arg| arg.long("block")), "`bbc search --deny` is gone"),
        (with_arg("deny", |arg| arg.required(true)), "`bbc search --deny` has lost `optional`"),
        (with_arg("deny", |arg| arg.num_args(2)), "`bbc search --deny` has lost `takes=1`"),
        (with_arg("output", |arg| arg.short('O')), "`bbc search --output` has lost `-o`"),
        (with_arg("recall", |arg| arg.default_value("0.9")), "has lost `default=0.95`"),
        (with_arg("method", |arg| arg.value_parser(["auto"])), "`bbc search --method` has lost `accepts="),
        (with_arg("queries", |arg| arg.long("queries")), "`bbc search <2>` is gone"),
    ] {
        let breaks = breaks(command);
        assert!(breaks.iter().any(|found| found.contains(expected)), "{expected} is not in {breaks:?}");
    }
}

#[test]
#[ignore = "prints the lines from which a release extends the listing"]
fn print_listing() {
    for (name, arg) in entries(CommandLine::command()) {
        println!("{name}{}", arg.map(|arg| format!(": {}", facts(&arg).join(" "))).unwrap_or_default());
    }
}
