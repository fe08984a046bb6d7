package resolver

// groupOwner returns the key that t.group, a directory tag, stands for.
func (l *lookup) groupOwner(target) (string, outcome) {
	return "", unknown("group tags are not supported")
}
