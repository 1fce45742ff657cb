pub(super) fn run(_: &crate::config::Config, _: &mut impl std::io::Write) -> anyhow::Result<()> {
    Ok(())
}
