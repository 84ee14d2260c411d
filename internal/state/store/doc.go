// Package store opens the memory, state file or Redis that the settings name, and hands out
// the marks, the ledger and the lists of keys in it. A Store is safe for concurrent use.
//
// # The state file
//
// It is a bbolt database. Numbers are big-endian. EXPIRY is 8 bytes of Unix milliseconds,
// and NEVER is the greatest EXPIRY.
//
//	Bucket     Key               Value
//	sig0proxy  "version"         1, in 8 bytes
//	sig0proxy  "sum"             the sum, over the records of all other buckets, of 2^32 and
//	                             the CRC-32C of bucket name, key and value
//	sig0proxy  "swept"           up to 64 spans of seconds, as the first and last in 8 bytes each,
//	                             and their CRC-32C; each expired signature's EXPIRY is in one
//	sig0proxy  "probe"N          zeros, for a moment, to see whether there is room
//	marks      EXPIRY DIGEST     the byte 0 while in flight, then the byte 1 and the outcome
//	traces     EXPIRY DIGEST     a trace of 80 bytes
//	entries    NEVER PLACE NAME  an entry
//	names      NEVER NAME        PLACE, which is the entry's DUE, or else NEVER
//	counts     NEVER "n"         the number of entries, in 8 bytes like the next two
//	counts     NEVER "t"         their total
//	counts     NEVER "a"ACCOUNT  the weight in an account, which is what a quota counts in
//	counts     NEVER "k"TEXT     a text of a list of keys
//
// An entry is the byte 1 for its format, a random version and DUE in 8 bytes each, the sum of
// its accounts' weights in one, the accounts, and a value. Each account follows a byte with its
// length, and stands as often as it weighs. DUE is 0 for never. To the total, an entry adds 1,
// and 1 more for each full KiB of its value.
//
// # Redis
//
// Each key begins with "{sig0proxy}:", so that a cluster has them all in one slot.
//
//	Key                     Value                       Lives
//	mark:DIGEST             "1 EXPIRY UPDATEKEY"        until 30 s after EXPIRY
//	update:ID               "1 " while in flight,       1 s longer than its last mark
//	                        then "1 OUTCOME"
//	update:ID:void          "1 "                        as long as its marks would
//	mark:second:SECOND:PATH "1 TAGS"                    until later updates remove it
//	mark:seconds            "1 SECOND SECOND ... "      for ever
//	mark:forgotten          "1 FIRST-LAST ..."          for ever
//	mark:trace:DIGEST       "1 END TRACE"               until END
//	mark:traces             "1 END COUNT"               until END
//	mark:cleared:ID         "1 TRACE"                   30 s, and the timeouts
//	LEDGER                  a hash                      while it has an entry
//	LEDGER:due              names, sorted by DUE        while one has a DUE
//	LEDGER:saved:ID         "1 "                        30 s, and the timeouts
//	LEDGER:upstreams        "1 DIGEST"                  as long as its gateway asks
//	LEDGER:upstreams:other  "1 DIGEST"                  as long as it would have lived above
//	update:keys:TEXT        a text of a list of keys    for ever
//
// LEDGER is "update:ledger", or else "update:ledgers:" and a namespace, which has no colon.
// Its last two keys have the upstreams that a gateway announced last, and the last that differ.
//
// 1 is the version of the format. DIGEST is 64 hex digits, ID is random, and OUTCOME is 1 to
// 512 bytes. Times are in Unix milliseconds, and EXPIRY is 2 s after the end of the window.
// COUNT is of the names given a trace in one trace's lifetime, and at most 50,000.
//
// A signature's EXPIRY is a whole SECOND. Under that, each has a tag, which is the last 16 digits
// of its DIGEST. TAGS are up to 16 of them. PATH is empty at first, and takes one more digit of the tag,
// from its end, for each key that is full. The other two keys have the seconds that have such a
// list, and up to 64 spans of those that had one. Earlier releases neither read nor write the three.
//
// The void key stops a script that arrives after its update was released. The saved key makes a change
// that is sent twice apply once. In the ledger's hash, "held" is "1 ENTRIES TOTAL", "e"NAME is an
// entry as in the file, and "a"ACCOUNT is a count. The cleared key lets a removal that is sent twice
// find the same trace.
//
// A mark counts as unknown if its update key is gone, which is how an update that never left
// is forgotten, or if it has an outcome and is past EXPIRY by the clocks of both Redis and the
// asking proxy. Unless its update has a void key, an unknown mark is refused if it has a tag, or
// if its second is forgotten.
//
// # Lists of keys
//
// They are "revoked", "used", and with the ledger's namespace after them "configured:" and "imports:".
// Under a list's name, the text is "1 " and a random version. Under its name, a colon and two hex
// digits, it is "1 " and a JSON array of the keys whose fingerprints begin with those digits: of
// [keylist.Revocation] in the first list, and of [keylist.Use] in the next two. The last has every
// [keylist.Import] under 00. Earlier releases neither read nor change them.
//
// In either store, what has another version is left alone, and a request that needs it fails.
package store
