package socks

const (
	// mostClients bounds memory where descriptors are plentiful.
	mostClients = 65536
	// reservedFiles are left to DNS, the relays and the disk, or a quarter of
	// all descriptors if that is fewer.
	reservedFiles = 512
)

// clientLimit is how many clients fit, at two descriptors each.
func clientLimit() int64 {
	files := int64(min(fileLimit(), 2*mostClients+reservedFiles))
	return (files - min(reservedFiles, files/4)) / 2
}
