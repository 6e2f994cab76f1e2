use super::*;
use crate::commands::*;
impl Server {
    pub fn acl_command(&mut self, _k: ClientKey, _c: &Command, _a: &[&[u8]]) -> Outcome {
        Ok(())
    }
    pub fn admin_command(&mut self, _k: ClientKey, _c: &Command, _a: &[&[u8]]) -> Outcome {
        Ok(())
    }
    pub fn client_command(&mut self, _k: ClientKey, _c: &Command, _a: &[&[u8]]) -> Outcome {
        Ok(())
    }
    pub fn config_command(&mut self, _k: ClientKey, _c: &Command, _a: &[&[u8]]) -> Outcome {
        Ok(())
    }
    pub fn connection_command(&mut self, _k: ClientKey, _c: &Command, _a: &[&[u8]]) -> Outcome {
        Ok(())
    }
    pub fn memory_command(&mut self, _k: ClientKey, _c: &Command) -> Outcome {
        Ok(())
    }
    pub fn describe_client(&self, _k: ClientKey) -> String {
        String::new()
    }
    pub fn configure_commands(&mut self) {}
    pub fn default_info(&self) -> String {
        String::new()
    }
}
