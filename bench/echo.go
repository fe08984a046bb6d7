package main

const (
	headerSize = 12
	flagQR     = 0x80 // in a message's byte 2
	flagRA     = 0x80 // in byte 3
)

// echoRole sends each query back as its own reply: the least that a server can do.
func echoRole(args []string) error {
	return serveBatches(args[0], func(query []byte) []byte {
		query[2] |= flagQR
		return query
	})
}

// upstreamRole gives every name one address for an hour. It is fast enough not
// to hold up the forwarder that is measured.
func upstreamRole(args []string) error {
	const (
		counts = "\x00\x01\x00\x01\x00\x00\x00\x01"
		record = "\xc0\x0c\x00\x01\x00\x01\x00\x00\x0e\x10\x00\x04\xc0\x00\x02\x01"
		opt    = "\x00\x00\x29\x04\xd0\x00\x00\x00\x00\x00\x00"
	)
	return serveBatches(args[0], func(query []byte) []byte {
		end := headerSize
		for end < len(query) && query[end] != 0 {
			end += 1 + int(query[end])
		}
		end = min(end+1+4, len(query)) // the root label, the type and the class
		edns := end < len(query)
		query[2], query[3] = query[2]|flagQR, flagRA
		copy(query[4:], counts)
		if reply := append(query[:end], record...); edns {
			return append(reply, opt...)
		}
		query[11] = 0
		return query[:end+len(record)]
	})
}
