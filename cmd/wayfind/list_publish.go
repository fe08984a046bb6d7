package main

import "github.com/spf13/cobra"

func (a *app) publishCommands() []*cobra.Command {
	return []*cobra.Command{a.exposeCommand(), a.publishCommand(), a.attestCommand(), a.revokeCommand()}
}
