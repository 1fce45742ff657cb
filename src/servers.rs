pub(crate) struct Servers;
impl Servers {
    pub(crate) fn new(_: crate::hub::Hub) -> Self {
        Self
    }
    pub(crate) async fn apply(&mut self, _: &crate::config::Config) -> anyhow::Result<()> {
        Ok(())
    }
}
