package localca

import "encoding/pem"

// Existing is PEM for a status display: it makes nothing, and returns nil if
// the CA has not been made or is due to be replaced.
func (c *CA) Existing() []byte {
	a, err := read(c.path)
	if err != nil || a == nil || !a.suits(c.suffixes, c.now()) {
		return nil
	}
	return pem.EncodeToMemory(&pem.Block{Type: certificateBlock, Bytes: a.cert.Raw})
}
