//go:build !windows

package forward

import "path/filepath"

func hostsPath(root string) string { return filepath.Join(root, "/etc/hosts") }
