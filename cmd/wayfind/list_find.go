package main

import "github.com/spf13/cobra"

func (a *app) findCommands() []*cobra.Command {
	return []*cobra.Command{
		a.registryCommand(),
		parent("name", "Register, renew, transfer and inspect FIND names",
			a.nameRegisterCommand(), a.nameRenewCommand(), a.nameTransferCommand(), a.nameAcceptCommand(),
			a.nameShowCommand(), a.nameListCommand(), a.nameAuditCommand()),
		parent("record", "Edit the DNS records of your FIND names",
			a.recordAddCommand(), a.recordRemoveCommand(), a.recordListCommand(),
			a.recordImportCommand(), a.recordExportCommand()),
	}
}
