package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manualCommand writes roff itself: cobra's generator would bring a Markdown
// parser into the daemon's memory, for something that only packaging uses.
func (a *app) manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual DIR",
		Short:  "Write a manual page for each command into DIR",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE:   func(cmd *cobra.Command, args []string) error { return writeManual(cmd.Root(), args[0]) },
	}
}

func writeManual(cmd *cobra.Command, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			if err := writeManual(child, dir); err != nil {
				return err
			}
		}
	}
	return os.WriteFile(filepath.Join(dir, manualName(cmd)+".1"), []byte(manualPage(cmd)), 0o644)
}

func manualName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func manualPage(cmd *cobra.Command) string {
	var page strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&page, format+"\n", args...) }
	options := func(title string, flags *pflag.FlagSet) {
		if flags.HasAvailableFlags() {
			add(".SH %s", title)
			flags.VisitAll(func(f *pflag.Flag) { page.WriteString(manualOption(f)) })
		}
	}

	add(".TH %s 1 \"\" wayfind \"wayfind manual\"\n.nh\n.ad l", strings.ToUpper(manualName(cmd)))
	add(".SH NAME\n%s \\- %s", manualName(cmd), roff(cmd.Short))
	synopsis := cmd.UseLine()
	if cmd.HasAvailableSubCommands() {
		synopsis = cmd.CommandPath() + " COMMAND [flags]"
	}
	add(".SH SYNOPSIS\n.B %s\n.SH DESCRIPTION", roff(synopsis))
	for paragraph := range strings.SplitSeq(cmp.Or(strings.TrimSpace(cmd.Long), cmd.Short+"."), "\n\n") {
		if strings.Contains(paragraph, "  ") || strings.Contains(paragraph, "\t") {
			add(".PP\n.nf\n%s\n.fi", roff(paragraph))
		} else {
			add(".PP\n%s", roff(paragraph))
		}
	}
	if cmd.HasAvailableSubCommands() {
		add(".SH COMMANDS")
		for _, child := range cmd.Commands() {
			if child.IsAvailableCommand() {
				add(".TP\n.BR %s (1)\n%s", roff(manualName(child)), roff(child.Short))
			}
		}
	}
	options("OPTIONS", cmd.NonInheritedFlags())
	options("GLOBAL OPTIONS", cmd.InheritedFlags())
	if cmd.HasExample() {
		add(".SH EXAMPLES\n.nf\n%s\n.fi", roff(cmd.Example))
	}
	if cmd.HasParent() {
		add(".SH SEE ALSO\n.BR %s (1)", roff(manualName(cmd.Parent())))
	} else {
		add(".SH FILES\n.TP\n.I ~/.config/wayfind/config.toml\nYour configuration.")
		add(".TP\n.I /etc/wayfind/config.toml\nThe service's configuration, and yours if you have none.")
		add(".TP\n.I /var/lib/wayfind\nThe service's cache, pins and keys.")
		add(".SH EXIT STATUS\n0 if done, 1 on failure, 2 for bad usage or configuration.")
	}
	return page.String()
}

func manualOption(f *pflag.Flag) string {
	if f.Hidden {
		return ""
	}
	value, usage := pflag.UnquoteUsage(f)
	names := "--" + f.Name
	if f.Shorthand != "" {
		names = "-" + f.Shorthand + ", " + names
	}
	switch f.DefValue {
	case "", "false", "0", "0s", "[]":
	default:
		usage += " (default " + f.DefValue + ")"
	}
	return fmt.Sprintf(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
}

// roff keeps text from being read as requests, and its punctuation as typed.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "…", "...").Replace(text)
	return strings.TrimPrefix(strings.ReplaceAll("\n"+text, "\n.", "\n\\&."), "\n")
}
