import hashlib
import json

from perpro_sidecar.store.sighting_lines import _hashed


def test_a_line_keeps_the_id_under_which_it_is_stored_whatever_its_names():
    text = "".join(map(chr, [*range(0x300), 0x2028, 0xFFFF, 0x1F98A]))
    parts = (text, "", ("a", text), [], ['{"b":"\\n"}'])
    written = json.dumps(parts, separators=(",", ":"), ensure_ascii=False)

    assert _hashed(*parts) == hashlib.sha256(written.encode()).hexdigest()[:32]
