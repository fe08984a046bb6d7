package main

import "github.com/spf13/cobra"

func (a *app) relayCommands() []*cobra.Command {
	return []*cobra.Command{
		a.relayCommand(),
		parent("group", "Register, transfer and look up the directory's group tags",
			a.groupRegisterCommand(), a.groupShowCommand(), a.groupTransferCommand(), a.groupSignCommand(), a.groupEscrowCommand()),
	}
}
