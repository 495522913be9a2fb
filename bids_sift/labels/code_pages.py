"""Which code page a table is in, if it is not Unicode.

A table is nearly all ASCII, and the rest may be two words for the sexes. That is too little for detectors of
encodings, which are made for prose. So each code page's reading of just those words is scored for how well it spells.
"""

import math
import re
import unicodedata
from functools import cache

from bids_sift.labels.sex_codes import sex_of_code

_MOST_WORDS = 2000
# Each code page's letters beyond ASCII, the commonest first.
_WESTERN = "éüäöáóíèñçãåøàêâúôßæõîìòùûëïœšž"
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1251": "оеаинтсрвлкмдпуяыьгзбчйжхшюцщэфіїєъёўґјљњћџђ",
    "cp1250": "áéíółěčřšžęąýżśćńůăőöüúňşţźîâďťľđűô",
    "cp1254": "ıüşçğöİâîû",
    "cp1253": "αοιετνσηυρπκμλςάίέόωδγήχύθφώβξζψϊ",
    "cp1255": "יוהלארתבמשנםעדקחפסכגטצןזךףץ",
    "cp1256": "اليمونرتبةعدسفهكقأحجشطصىخإضزثذغئءظآؤپچگژک",
    "mac_roman": _WESTERN,
}
# The bytes with which the everyday characters of each East Asian code page start, and how many of those there are.
_EVERYDAY = {
    "gbk": (range(0xB0, 0xD8), 2500),
    "cp932": (range(0x82, 0x99), 2500),
    "cp949": (range(0xB0, 0xC9), 700),
    "cp950": (range(0xA4, 0xC7), 3500),
}
_KANA = 150
# What a study's table is likeliest to say in Chinese: places, hospitals, groups, answers and surnames.
_COMMON_CHINESE = (
    "北京上海天津重庆广州深圳武汉成都西安南杭长沙郑济青岛沈阳大连哈尔滨合肥福厦门昆明兰苏山东河湖江川浙华中台高雄香港"
    "医院学附属第一二三人民市省心科组对照患者健康正常病例轻度是否有无左右手男女性别年龄岁编号姓名家庭双胞胎同异卵"
    "王李张刘陈杨黄赵吴周徐孙马朱胡郭何林"
)
# Costs are negative natural logarithms of a chance.
_HEAD_START = {"cp1252": 3.0, "cp1251": 1.0, "gbk": 1.0, "mac_roman": -3.0}
_STRANGE, _MISSPELLED, _KNOWN_WORD = 12.0, 6.0, 4.0
_SIGNS = "×°ºª©®µ±²³€£§«»–—‘’“”„…\xa0№\u3000，、。（）："  # noqa: RUF001


def likeliest_code_page(content: bytes) -> str:
    """Western European, unless another code page makes better words of the bytes beyond ASCII."""
    words = [word for word in dict.fromkeys(re.split(rb"[\x00-\x3f]", content)) if not word.isascii()][:_MOST_WORDS]

    def cost(page: str) -> float:
        texts = (word.decode(page, "replace") for word in words)
        return sum(_word_cost(text, page) for text in texts) - _HEAD_START.get(page, 0.0)

    return min((*_ALPHABETS, *_EVERYDAY), key=cost)


def _word_cost(text: str, page: str) -> float:
    cost = sum(_character_cost(character, page) for character in text)
    for word in re.findall(r"[^\W\d_]+", text):
        foreign = [character for character in word if not character.isascii() and character not in _SIGNS]
        if not foreign:
            continue
        latin = unicodedata.name(foreign[0], "").startswith("LATIN")
        own_script = word if page in _ALPHABETS else re.sub("[A-Z]", "", word)  # A组 is a usual name for a group
        mixed = len(foreign) < len(own_script) and not latin
        all_accents = latin and (len(foreign) == len(word) > 1 or bool(re.search("[^A-Za-z]{4}", word)))
        odd_case = not (word.isupper() or word[1:] == word[1:].lower()) and page in _ALPHABETS
        cost += _MISSPELLED * (mixed + all_accents + odd_case) - _KNOWN_WORD * bool(sex_of_code(word))
    return cost


@cache
def _character_cost(character: str, page: str) -> float:
    if character.isascii():
        return 3.0
    if character in _SIGNS:
        return _MISSPELLED + 1
    if character == "\ufffd":
        return 2 * _STRANGE
    if letters := _ALPHABETS.get(page):
        rank = max(letters.find(character), letters.find(character.lower()))
        return _STRANGE if rank < 0 else 2.4 + 4.5 * (rank / len(letters)) ** 2
    starts, number = _EVERYDAY[page]
    code = character.encode(page, "replace")
    if len(code) < 2 or code[0] not in starts or (page in ("gbk", "cp949") and code[1] < 0xA1):
        return _STRANGE + 2
    if page in ("gbk", "cp950") and character in _COMMON_CHINESE:
        return math.log(2 * len(_COMMON_CHINESE))
    if page == "cp932" and code[0] <= 0x83:
        return math.log(_KANA)
    return _STRANGE if page == "cp949" and not _is_plain_syllable(character) else math.log(number)


def _is_plain_syllable(character: str) -> bool:
    """Whether a Korean syllable is made of frequent sounds. Most that Chinese text gives by accident are not."""
    name = unicodedata.name(character, "").removeprefix("HANGUL SYLLABLE ")
    return bool(re.fullmatch("[GNDRMBSJCKTPH]?(A|AE|YA|EO|E|YEO|O|WA|OE|YO|U|WEO|YU|EU|YI|I)(G|N|L|M|B|NG)?", name))
