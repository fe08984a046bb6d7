package cache

import "wayfind/internal/answer"

// maxRetired is the size of one generation of retired.
const maxRetired = 1 << 17

// retired remembers the Versions of topics that have left memory. Answers made
// from them stay in use, and must still end if the topic comes back and
// changes. When a generation fills, the one before it is ended.
type retired struct {
	young, old map[topicKey]*answer.Version
}

func (r *retired) put(id string, version *answer.Version) {
	if len(r.young) >= maxRetired {
		end(r.old)
		r.young, r.old = nil, r.young
	}
	if r.young == nil {
		r.young = make(map[topicKey]*answer.Version)
	}
	r.young[keyOf(id)] = version
}

func (r *retired) take(id string) *answer.Version {
	key := keyOf(id)
	for _, generation := range []map[topicKey]*answer.Version{r.young, r.old} {
		if version := generation[key]; version != nil {
			delete(generation, key)
			return version
		}
	}
	return nil
}

func (r *retired) endAll() {
	end(r.young)
	end(r.old)
	*r = retired{}
}

func end(generation map[topicKey]*answer.Version) {
	for _, version := range generation {
		version.End()
	}
}
