package main

import "github.com/spf13/cobra"

func (a *app) systemCommands() []*cobra.Command {
	return []*cobra.Command{a.statusCommand(), a.doctorCommand(), a.installCommand(), a.uninstallCommand(), a.manualCommand()}
}
