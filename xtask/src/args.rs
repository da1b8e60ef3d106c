//! Picking our options out of arguments that otherwise belong to another program.

use anyhow::{Result, bail, ensure};

/// Returns the value of `name VALUE` or `name=VALUE`, and the other arguments in their order.
pub(crate) fn split_option<'a>(args: &[&'a str], name: &str) -> Result<(Option<&'a str>, Vec<&'a str>)> {
    let (mut found, mut others) = (None, Vec::new());
    let mut args = args.iter().copied();
    while let Some(arg) = args.next() {
        let value = match arg.split_once('=') {
            Some((key, value)) if key == name => Some(value),
            _ if arg == name => args.next(),
            _ => {
                others.push(arg);
                continue;
            }
        };
        let Some(value) = value.filter(|value| !value.is_empty() && !value.starts_with("--")) else {
            bail!("{name} needs a value");
        };
        ensure!(found.replace(value).is_none(), "{name} is given twice");
    }
    Ok((found, others))
}

#[cfg(test)]
mod tests {
    use super::split_option;

    #[test]
    fn takes_either_spelling_and_keeps_the_rest() {
        for args in [&["all", "--set", "a=b", "-k=5"][..], &["--set=a=b", "all", "-k=5"]] {
            assert_eq!(split_option(args, "--set").unwrap(), (Some("a=b"), vec!["all", "-k=5"]));
        }
        assert_eq!(split_option(&["--settle"], "--set").unwrap(), (None, vec!["--settle"]));
    }

    #[test]
    fn refuses_a_missing_or_second_value() {
        for args in [&["--set"][..], &["--set="], &["--set", "--quick"], &["--set=a", "--set=b"]] {
            assert!(split_option(args, "--set").is_err(), "{args:?}");
        }
    }
}
