package e2e

import (
	"strings"
	"testing"
	"unicode/utf16"
)

func TestZoneGoesOutAndComesBack(t *testing.T) {
	s := newNameSystem(t, 1)
	u := s.user()
	s.give(u, "example.n", 1)
	s.give(u, "copy.n", 1)
	u.wayfind("record", "add", "example.n", "MX", "10", "mail.example.n").must(t)
	u.wayfind("record", "add", "_x.example.n", "TXT", `say "é"; \ `+strings.Repeat("long ", 100), "--ttl", "5m").must(t)
	exported := u.wayfind("record", "export", "example.n").must(t)

	// As PowerShell's > saves it.
	saved := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(exported, "\n", "\r\n"))) {
		saved = append(saved, byte(unit), byte(unit>>8))
	}
	file := writeFile(t, shortTempDir(t)+"/saved.zone", string(saved))
	wantText(t, u.wayfind("record", "import", file).must(t), "nothing changed", "2 unchanged")
	u.wayfind("record", "import", file, "--origin", "copy.n", "--from", "example.n").must(t)
	if got := u.wayfind("record", "export", "copy.n").must(t); got != strings.ReplaceAll(exported, "example.n", "copy.n") {
		t.Errorf("exported\n%s\nand its copy is\n%s", exported, got)
	}

	writeFile(t, file, "@ A 192.0.2.1\n@ A 192.0.2\n")
	wantText(t, u.wayfind("record", "import", file, "--origin", "copy.n").String(), "exit status 1", "line 2:")
	u.wayfind("record", "rm", "_x.copy.n", "--all").must(t)
	if got := strings.Join(strings.Fields(u.wayfind("record", "list", "copy.n").must(t)), " "); got != "copy.n. 3600 IN MX 10 mail.copy.n." {
		t.Errorf("copy.n has %s", got)
	}
}
